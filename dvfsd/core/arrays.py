"""The type of a numpy array, and a few operations that numpy lacks."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]


def clamp(value: float, lowest: float, highest: float) -> float:
    return lowest if value < lowest else highest if value > highest else value


def fair_shares(amount: float, wanted: Array) -> Array:
    """Max-min fairness: `amount` is shared equally, except that nobody gets more than they want."""
    rising = np.sort(wanted)
    level = ((amount - rising.cumsum() + rising) / np.arange(len(wanted), 0, -1)).max()
    shares: Array = np.minimum(wanted, level)
    return shares


def carried(values: Array, rows: Array) -> Array:
    """The given rows of `values`, with zeros wherever a row is -1."""
    padded: Array = np.concatenate([values, np.zeros((1, *values.shape[1:]), values.dtype)])[rows]
    return padded
