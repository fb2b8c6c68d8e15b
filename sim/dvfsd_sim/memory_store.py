"""A store of budgets in memory."""

from dvfsd.budgets.store import Stored


class MemoryStore:
    def __init__(self) -> None:
        self.records: dict[str, Stored] = {}
        self._revision = 0

    def read(self, budget: str) -> Stored | None:
        return self.records.get(budget)

    def swap(self, budget: str, revision: str | None, text: str) -> bool:
        if revision != (self.records[budget].revision if budget in self.records else None):
            return False
        self._revision += 1
        self.records[budget] = Stored(text, str(self._revision))
        return True

    def budgets(self) -> list[str]:
        return sorted(self.records)
