"""Rounding in parameters: of printed digits, of half precision, and of the sum behind a rate.

The rules allow for printed digits, which the formulas then normalise away. The other two are
mended as a parameter enters, by the functions that take an array and its `half_epsilon`.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from phjax._arrays import Array, Scalar, abs, batch_max, namespace, stop_gradient
from phjax.linalg._floats import accurate_sum

# A sum may be off by this much of its size whatever its digits, and by the second at most.
PRINTED = 1e-5
MOST_PRINTED = 1e-3
_EPSILON = float(np.finfo(np.float32).eps)
_HALF_EPSILONS = {np.dtype(kind): float(jnp.finfo(kind).eps) for kind in (jnp.bfloat16, np.float16)}
# A softmax rounds its sum, and then each quotient, by half an epsilon.
_HALF_ROUNDINGS = 1.25
_READS_DIGITS = ContextVar("reads_digits", default=False)


@contextmanager
def reading_digits() -> Iterator[None]:
    """Rules that are traced within it are as strict as on the host: for a concrete batch."""
    token = _READS_DIGITS.set(True)
    try:
        yield
    finally:
        _READS_DIGITS.reset(token)


def within_rounding(terms: Array, error: Array, size: Scalar) -> Array:
    """Whether each sum over the last axis, too large by `error`, is so by rounding alone."""
    own = 2 * float(np.finfo(terms.dtype).eps)
    possible = abs(error) <= (MOST_PRINTED + 2 * _EPSILON) * size
    xp = namespace(terms)
    if xp is not np and not _READS_DIGITS.get():
        # Reading the digits of traced parameters would cost more than drawing from them.
        return possible
    certain = xp.array(abs(error) <= (PRINTED + own) * size)
    doubtful = possible & ~certain
    if xp is not np:
        read = jax.lax.cond(batch_max(doubtful), digits_explain, lambda *_: certain, terms, error)
        return certain | doubtful & read
    certain[doubtful] = digits_explain(terms[doubtful], error[doubtful])
    return certain


def digits_explain(terms: Array, error: Array) -> np.ndarray:
    """Whether half a unit in the last place of each term adds up to `error`.

    The terms of a sum are taken to share their count of decimals or of significant digits.
    """
    xp = namespace(terms)
    size, given = xp.where(terms == 0, 1, abs(terms)).astype(float), terms != 0
    first = xp.floor(xp.log10(size * (1 + _EPSILON)))
    digits = xp.full(size.shape, 7)
    for count in range(6, -1, -1):
        scaled = size / 10 ** (first - count)
        digits = xp.where(abs(scaled - scaled.round()) <= _EPSILON * scaled, count, digits)
    last = xp.min(first - digits, -1, where=given, initial=300, keepdims=True)
    significant = first - xp.max(digits, -1, where=given, initial=0, keepdims=True)
    # A term that was rounded to zero can only have made the sum smaller.
    units = xp.where(given, 10 ** xp.maximum(last, significant), 10**last * (error < 0)[..., None])
    # Ties round away from zero, so they all err one way only where the terms share a sign.
    ties = xp.where((terms >= 0).all(-1), 1.01, 0.99)
    return abs(error) <= ties * units.sum(-1) / 2


def rounding_hint(terms: Array, error: Array) -> str:
    """For sums that were refused: a hint if too few digits are the likely cause of them all."""
    slight = abs(error) < 0.01 * abs(terms).sum(-1)
    fractions = (terms % 1 != 0).any(-1) & (abs(error) < 0.2 * abs(terms).sum(-1))
    if not (digits_explain(terms, error) & (slight | fractions)).all():
        return ""
    return f". Rounding is accepted up to {MOST_PRINTED:g} of a sum: give more digits"


def half_epsilon(given: Any) -> float:
    """The spacing at 1 of any bfloat16 or float16 in `given`, and otherwise zero."""
    leaves = jax.tree.leaves(given)
    return max((_HALF_EPSILONS.get(getattr(x, "dtype", None), 0.0) for x in leaves), default=0.0)  # type: ignore[arg-type]


def not_below_zero(array: Array, half: float, size: Scalar = 1.0) -> Array:
    """Zero for the negative entries that a difference of terms of this `size` may leave."""
    noise = max(8 * float(np.finfo(array.dtype).eps), _HALF_ROUNDINGS * half) * size
    stray = (array < 0) & (array >= -noise) & (noise < np.inf)
    return array - stop_gradient(namespace(array).where(stray, array, 0))


def mend_chances(array: Array, half: float) -> Array:
    over = (array > 1) & (not_below_zero(1 - array, half) == 0)
    return not_below_zero(array, half) - stop_gradient(namespace(array).where(over, array - 1, 0))


def mend_weights(array: Array, half: float) -> Array:
    """Weights whose sum is 1 but for half precision, scaled to that sum."""
    return scaled_to_one(array, accurate_sum(array), half, abs(array).sum()) if half else array


def scaled_to_one(array: Array, total: Array, half: float, size: Scalar = 1.0) -> Array:
    rounded = abs(total - 1) <= _HALF_ROUNDINGS * half * size
    return array / stop_gradient(namespace(array).where(rounded, total, 1))


def mend_probabilities(array: Array, half: float) -> Array:
    return mend_weights(not_below_zero(array, half), half)


def mend_sub_generator(A: Array, half: float) -> Array:
    A = not_below_zero(A, half, abs(A.diagonal())[:, None])
    if not half:
        return A
    return A - _on_diagonal(namespace(A).maximum(accurate_sum(A), 0), abs(A.diagonal()), half)


def mend_markovian(matrices: Array, half: float) -> Array:
    return mend_balance(not_below_zero(matrices, half, abs(matrices[0].diagonal())[:, None]), half)


def mend_balance(matrices: Array, half: float) -> Array:
    if not half:
        return matrices
    excess = _on_diagonal(matrices.sum((0, 2)), abs(matrices / 2).sum((0, 2)), half)
    return matrices - namespace(matrices).pad(
        excess[None], [(0, len(matrices) - 1), (0, 0), (0, 0)]
    )


def _on_diagonal(excess: Array, size: Scalar, half: float) -> Array:
    xp = namespace(excess)
    return stop_gradient(xp.diag(xp.where(abs(excess) <= 2 * half * size, excess, 0)))
