"""Knobs that share an entry in the journal, and are given back together."""

from collections.abc import Iterable, Mapping
from typing import Any

from dvfsd.core.actuator import Actuator, Value
from dvfsd.core.errors import KernelFileError
from dvfsd.linux.knobs.knob import Knob, Owner, State


class Group:
    journal_version = 2  # the first format that can hold it

    def __init__(self, folder: str, identity: str, saved: Mapping[str, State]) -> None:
        """`saved` comes from a journal, and is empty for settings that are as the host left them."""
        self.folder = folder
        self.identity = identity  # what is behind the folder. If that changes, the journal needs a new entry
        self.knobs: dict[str, Knob[Any]] = {}
        self._saved = saved

    @property
    def owed(self) -> bool:
        return any(knob.owed for knob in self.knobs.values())

    @property
    def restore_order(self) -> tuple[int, int]:
        """Groups are given back in the order of this."""
        return 0, 0

    def add(self, key: str, actuator: Actuator[Value], found: Value | None = None) -> Knob[Value]:
        """Add knobs in the order in which they must be given back. `found` is read unless it is given."""
        name = f"{self.folder}/{key}"
        if (state := self._saved.get(key)) is None:
            if found is None and (found := actuator.read()) is None:
                raise KernelFileError(f"cannot read {name}")
            state = State(Owner.HOST, found, [found])
        knob = self.knobs[key] = Knob(name, actuator, state)
        return knob

    def header(self) -> dict[str, Any]:
        """What a later process needs to make the actuators again."""
        return {"identity": self.identity}

    def check_owners(self, step: int) -> None:
        """A request that reads back is ours. Any other value is someone else's, and stands."""
        for knob in self._knobs_to_check():
            if (value := knob.actuator.read()) is None:
                # Nothing is owed to a setting that is gone.
                knob.adopt(knob.found)
            elif not knob.recognise_exactly(value, step):
                knob.lose(Owner.OTHER)

    def give_back(self, step: int) -> None:
        """Every knob that is still ours, even if one fails. Then raises the first KernelFileError."""
        if not self.owed:
            return
        self.check_owners(step)
        failures = []
        for knob in self._restore_order():
            try:
                self._restore(knob, step)
            except KernelFileError as error:
                failures.append(error)
        if failures:
            raise failures[0]

    def is_offline(self, error: KernelFileError) -> bool:
        """Whether `error` only means that giving back must wait until the settings return."""
        return False

    def _knobs_to_check(self) -> Iterable[Knob[Any]]:
        return self.knobs.values()

    def _restore_order(self) -> Iterable[Knob[Any]]:
        return self.knobs.values()

    def _restore(self, knob: Knob[Any], step: int) -> None:
        knob.give_back(step)
