"""All that is believed of one workload. It outlives the workload's moves, restarts and changes of target."""

from collections.abc import Callable
from typing import Any, TypeVar

from dvfsd.beliefs.balance import Balance
from dvfsd.beliefs.levels import Levels
from dvfsd.beliefs.load import Load
from dvfsd.beliefs.power import PowerModel

T = TypeVar("T")


class Beliefs:
    def __init__(self, levels: Levels, power: PowerModel) -> None:
        self.levels, self.power = levels, power
        self.load = Load(len(levels.topology.cpus))
        self.balance = Balance(len(levels.topology.cpus))
        self._kept: dict[Callable[..., Any], Any] = {}

    def of(self, kind: Callable[..., T], *arguments: object) -> T:
        """The belief of this kind, which is made from the arguments if there is none yet."""
        kept: T = self._kept[kind] if kind in self._kept else self.renew(kind, *arguments)
        return kept

    def renew(self, kind: Callable[..., T], *arguments: object) -> T:
        self._kept[kind] = made = kind(*arguments)
        return made
