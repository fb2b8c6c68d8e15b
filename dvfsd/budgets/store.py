"""What a budget needs of a store."""

from pathlib import Path
from typing import NamedTuple, Protocol

from dvfsd.budgets.record import Record, decode
from dvfsd.config import StoreConfig
from dvfsd.core.errors import BudgetError

# Well under the time between a lease's renewals.
TIMEOUT_S = 2.0


class Stored(NamedTuple):
    text: str
    revision: str  # differs after every write


class Store(Protocol):
    """Each call may block for about TIMEOUT_S, and raises StoreError."""

    def read(self, budget: str) -> Stored | None:
        """The latest, and never a cached one. None if there is no such budget."""

    def swap(self, budget: str, revision: str | None, text: str) -> bool:
        """Stores the text only if the record still has that revision; or for None, only if there is none."""

    def budgets(self) -> list[str]: ...


def open_store(config: StoreConfig, root: Path) -> Store:
    """Nothing is sent yet. The clients are optional, so each is imported only by the first request."""
    if config.etcd:
        from dvfsd.budgets.etcd import EtcdStore

        return EtcdStore(config)
    from dvfsd.budgets.kubernetes import KubernetesStore

    return KubernetesStore(config, root)


def read_record(store: Store, budget: str) -> tuple[Record, str]:
    """With its revision. Raises BudgetError."""
    if not (stored := store.read(budget)):
        raise BudgetError(f"there is no such budget; make it with `dvfsd budget set {budget} TOTAL`")
    return decode(stored.text), stored.revision
