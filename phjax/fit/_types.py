"""The array types of the fitting code."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Flags = NDArray[np.bool_]
# Told the number of candidates tried so far, and the best score among them.
Progress = Callable[[int, float], object]


def sums_by(index: Indices, values: Floats, length: int = 0) -> Floats:
    """`np.bincount` with weights, whose annotation claims integers."""
    return np.asarray(np.bincount(index, values, length), np.float64)
