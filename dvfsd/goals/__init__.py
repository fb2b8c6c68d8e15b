"""One module for each goal: observations in, a need out, no I/O.

Every module here whose name has no leading underscore is loaded, and its Goal is known by its `name`.
"""

import pkgutil
from importlib import import_module

from dvfsd.goals._base import (
    GOALS,
    LEAST_READ,
    Average,
    Context,
    Goal,
    GoalSpec,
    Observation,
    Rates,
    Report,
    State,
)
from dvfsd.goals._plan import WRITES_IN_HAND, WRITES_PER_S

__all__ = [
    "GOALS",
    "LEAST_READ",
    "WRITES_IN_HAND",
    "WRITES_PER_S",
    "Average",
    "Context",
    "Goal",
    "GoalSpec",
    "Observation",
    "Rates",
    "Report",
    "State",
]

for _module in pkgutil.iter_modules(__path__):
    if not _module.name.startswith("_"):
        import_module(f"{__name__}.{_module.name}")
