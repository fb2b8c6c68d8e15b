"""Holds a performance or power goal for the least CPU energy.

The names in `__all__` and the `dvfsd.estimation` package are public. Every other module is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from dvfsd.core.errors import ConfigError, DvfsdError

if TYPE_CHECKING:
    from dvfsd.config import load_config
    from dvfsd.daemon import Daemon

__version__ = "0.1.0"
__all__ = ["ConfigError", "Daemon", "DvfsdError", "__version__", "load_config"]

# Loaded on first use, so that `dvfsd restore` works even when numpy does not.
_LAZY = {"Daemon": "dvfsd.daemon", "load_config": "dvfsd.config"}


def __getattr__(name: str) -> object:
    if name not in _LAZY:
        raise AttributeError(f"module 'dvfsd' has no attribute {name!r}")
    return getattr(import_module(_LAZY[name]), name)
