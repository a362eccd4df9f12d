"""Checks that the fitting functions share."""

import math
from typing import Any

import jax
import numpy as np

from phjax._errors import Refusal

MAX_PHASES = 100_000
# Figures that agree to this relative error differ by rounding alone.
ROUNDING = 1e-12


def _numbers(name: str, given: Any) -> np.ndarray:
    """`given` as a float64 array of finite numbers."""
    try:
        if np.iscomplexobj(given) or np.ma.is_masked(given):
            raise TypeError("some entries are complex or masked")
        values = np.asarray(given, dtype=np.float64)
    except jax.errors.TracerArrayConversionError as error:
        raise Refusal(
            f"{name} is traced, but fitting needs concrete numbers. Fit outside jit, vmap and grad."
        ) from error
    except (TypeError, ValueError) as error:
        raise Refusal(f"{name} must be made of real numbers: {error}") from error
    finite = np.isfinite(values).ravel()
    if not finite.all():
        at = int(finite.argmin())
        entry = f"{name}[{at}]" if values.ndim else name
        raise Refusal(f"{entry} is {values.flat[at]}, but it must be a finite number.")
    return values


def number(name: str, given: Any) -> float:
    values = _numbers(name, given)
    if values.size != 1:
        raise Refusal(f"{name} must be one number, but it has shape {values.shape}.")
    return values.item()


def vector(name: str, given: Any) -> np.ndarray:
    values = _numbers(name, given)
    if sum(length > 1 for length in values.shape) > 1:
        raise Refusal(
            f"{name} must be one list of numbers, but it has shape {values.shape}. "
            "Pick a column, or flatten it."
        )
    return values.ravel()


def least_phases(scv: float) -> int:
    """The fewest phases that reach the squared coefficient of variation `scv`."""
    if scv * MAX_PHASES < 1 - ROUNDING:
        raise Refusal(
            f"variance / mean**2 is {scv:.6g}, which takes more than the limit of "
            f"{MAX_PHASES:,} phases. Use phjax.bounded.Normal for a nearly constant time."
        )
    return max(1, math.ceil((1 - ROUNDING) / scv))
