"""Logs each lasting change of a goal's state, once."""

from collections.abc import Mapping

from dvfsd.core.logs import log, printable
from dvfsd.goals import State

LOOK_S = 10.0
# A state has lasted once it is seen at this many looks in a row.
_LASTING = 2


class StateLog:
    def __init__(self) -> None:
        # The state that was logged; the latest, and for how many looks.
        self._seen: dict[str, tuple[State | None, State, int]] = {}
        self.lasting: dict[str, tuple[State, str]] = {}  # by workload, with the reason

    def look(self, states: Mapping[str, tuple[State, str]]) -> None:
        """By workload, with the reason."""
        self._seen = {name: seen for name, seen in self._seen.items() if name in states}
        self.lasting = {}
        for name, (state, reason) in states.items():
            if state in (State.STARTING, State.HOLDBACK):
                continue
            logged, latest, looks = self._seen.get(name, (None, state, 0))
            looks = looks + 1 if state is latest else 1
            if looks >= _LASTING:
                self.lasting[name] = state, reason
            if looks >= _LASTING and state is not logged:
                log.info("%s", printable(f"workload {name!r}: {state.replace('_', ' ')}. {reason}"))
                logged = state
            self._seen[name] = logged, state, looks
