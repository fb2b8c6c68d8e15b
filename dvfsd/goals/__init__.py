"""One module for each goal: an observation in, a plan out, and no I/O.

Every module here whose name has no leading underscore is loaded, and its Goal is known by its `name`.
"""

import pkgutil
from importlib import import_module

from dvfsd.goals._base import (
    GOALS,
    Context,
    Goal,
    GoalKeys,
    GoalSpec,
    Need,
    Observation,
    Rates,
    Report,
    State,
    Wake,
)

__all__ = [
    "GOALS",
    "Context",
    "Goal",
    "GoalKeys",
    "GoalSpec",
    "Need",
    "Observation",
    "Rates",
    "Report",
    "State",
    "Wake",
]

for _module in pkgutil.iter_modules(__path__):
    if not _module.name.startswith("_"):
        import_module(f"{__name__}.{_module.name}")
