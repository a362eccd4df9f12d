"""Checks that the fitting functions share."""

import math

import jax
import numpy as np
from numpy.typing import ArrayLike

from phjax._errors import Refusal
from phjax._measured import in_seconds
from phjax.fit._types import Flags, Floats, Progress

MAX_PHASES = 100_000
# Figures that agree to this relative error differ by rounding alone.
ROUNDING = 1e-12


def _numbers(name: str, given: ArrayLike, infinite: bool = False) -> Floats:
    """`given` as a float64 array of finite numbers, or with `infinite` of +inf too."""
    given = in_seconds(name, given)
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
    finite = (np.isfinite(values) | (infinite & (values == np.inf))).ravel()
    if not finite.all():
        at = int(finite.argmin())
        entry = f"{name}[{at}]" if values.ndim else name
        allowed = "a number or inf" if infinite else "a finite number"
        raise Refusal(f"{entry} is {values.flat[at]}, but it must be {allowed}.")
    return values


def number(name: str, given: ArrayLike) -> float:
    values = _numbers(name, given)
    if values.size != 1:
        raise Refusal(f"{name} must be one number, but it has shape {values.shape}.")
    return values.item()


def vector(name: str, given: ArrayLike, infinite: bool = False) -> Floats:
    values = _numbers(name, given, infinite)
    if sum(length > 1 for length in values.shape) > 1:
        raise Refusal(
            f"{name} must be one list of numbers, but it has shape {values.shape}. "
            "Pick a column, or flatten it."
        )
    return values.ravel()


def refuse_any(wrong: Flags, name: str, values: Floats, reason: str) -> None:
    if wrong.any():
        at = int(wrong.argmax())
        raise Refusal(f"{name}[{at}] is {values[at]}, but {reason}")


def times_of(name: str, given: ArrayLike) -> Floats:
    times = vector(name, given)
    mend = "If these are gaps between time stamps, sort the stamps first."
    refuse_any(times < 0, name, times, f"a time cannot be negative. {mend}")
    return times


def phases_of(size: int, most: int, mend: str) -> int:
    phases = number("size", size)
    if phases != int(phases) or not 1 <= phases <= most:
        raise Refusal(f"size is {size}, but it must be a whole number from 1 to {most}. {mend}")
    return int(phases)


def one_of(name: str, given: str, *choices: str) -> None:
    if not isinstance(given, str) or given not in choices:
        raise Refusal(f"{name} is {given!r}, but it must be {' or '.join(map(repr, choices))}.")


def reporter(progress: Progress | None) -> Progress:
    if progress is not None and not callable(progress):
        raise Refusal(f"progress is {progress!r}, but it must be a function. Try print.")
    return (lambda tried, score: None) if progress is None else progress


def rounded(values: Floats, bits: int = 28) -> Floats:
    """Without the last bits, in which a change of unit shows. A search would amplify them."""
    mantissas, exponents = np.frexp(values)
    return np.ldexp(np.rint(np.ldexp(mantissas, bits)), exponents - bits)


def least_phases(scv: float) -> int:
    """The fewest phases that reach the squared coefficient of variation `scv`."""
    if scv * MAX_PHASES < 1 - ROUNDING:
        raise Refusal(
            f"variance / mean**2 is {scv:.6g}, which takes more than the limit of "
            f"{MAX_PHASES:,} phases. Use phjax.bounded.Normal for a nearly constant time."
        )
    return max(1, math.ceil((1 - ROUNDING) / scv))
