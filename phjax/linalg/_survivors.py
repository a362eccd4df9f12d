"""Where a chain is at time t, given that it has not been absorbed.

exp(A t) is found by scaling and squaring. Each row has an exponent of its own, so that survival may
be far less likely than the least float, and much less likely from some phases than from others.
"""

from typing import Any

import numpy as np

from phjax._arrays import (
    Array,
    Matrix,
    Vector,
    abs,
    batch_max,
    matmul,
    namespace,
    repeat,
    repeat_at_most,
    stop_gradient,
)
from phjax.linalg._floats import exponent_of, power_of_two
from phjax.linalg._ladder import MOST_RUNGS, Chain, step_of

# exp(A t) is matrix * 2**exponents[:, None]; the last is the mass absorbed by t from each phase.
Flow = tuple[Matrix, Vector, Vector]


def survivors(chain: Chain, t: Array) -> Vector:
    """alpha exp(A t) over its sum, for t >= 0; NaN where floats cannot hold it. Differentiable."""
    xp, info = namespace(chain, t), np.finfo(chain.A.dtype)
    # A step's series reaches few phases, so a long chain needs many steps however short t is.
    needed = exponent_of(stop_gradient(t) / step_of(chain.A)) + 1
    halvings = xp.clip(needed, len(chain.A).bit_length() - 1, MOST_RUNGS)

    def square(i: Any, flow: Flow) -> Flow:
        pairs = zip(_squared(*flow), flow, strict=True)
        return tuple(xp.where(i < halvings, *pair) for pair in pairs)

    count = int(halvings) if xp is np else batch_max(halvings.astype(np.int32))
    first = _first_step(chain, t * power_of_two(-halvings))
    matrix, exponents, _ = repeat_at_most(count, MOST_RUNGS, square, first)
    (vector,), (exponent,) = _times(chain.alpha[None], matrix, exponents)
    held = (needed <= MOST_RUNGS) & (exponent > -1 / info.eps) & (vector.sum() > 0)
    return vector / xp.where(held, vector.sum(), np.nan)


def _first_step(chain: Chain, step: Array) -> Flow:
    xp, terms = namespace(chain, step), 12 if chain.A.dtype == np.float32 else 20
    small = xp.pad(xp.column_stack([chain.A, chain.exits]) * step, ((0, 1), (0, 0)))
    identity = xp.eye(len(small), dtype=small.dtype)
    whole = repeat(terms, lambda i, total: identity + matmul(small, total) / (terms - i), identity)
    return whole[:-1, :-1], xp.zeros_like(chain.exits), whole[:-1, -1]


def _squared(matrix: Matrix, exponents: Vector, absorbed: Vector) -> Flow:
    absorbed = absorbed + matmul(matrix, absorbed) * power_of_two(exponents)
    matrix, shifts = _times(matrix, matrix, exponents)
    exponents = exponents + shifts
    # Rows that sum to 1 with the absorbed mass keep a slow decay beside fast rates.
    totals = absorbed + matrix.sum(-1) * power_of_two(exponents)
    return matrix / totals[:, None], exponents, absorbed / totals


def _times(rows: Array, matrix: Matrix, exponents: Vector) -> tuple[Array, Vector]:
    """`rows` times a scaled matrix, as rows of a size near 1 and their exponents."""
    xp, info = namespace(rows, matrix), np.finfo(matrix.dtype)
    sizes = abs(stop_gradient(rows))
    top = xp.where(sizes > 0, exponent_of(sizes) + exponents, -info.max).max(-1)
    # A slow phase that is never entered must not overflow a gradient.
    lifts = xp.minimum(exponents - top[:, None], xp.where(sizes > 0, np.inf, 30))
    weights = rows * power_of_two(lifts)
    # Where an entry near underflow counts, others that count may have been lost.
    lost = (sizes < float(info.tiny) ** 0.85) & (abs(weights) > info.eps)
    product = matmul(xp.where(lost, np.nan, weights), matrix)
    shifts = exponent_of(abs(product).sum(-1))
    product = product * power_of_two(-shifts)[:, None]
    # Subnormal numbers slow NumPy's products down many times over.
    return (np.where(abs(product) < info.tiny, 0, product) if xp is np else product), top + shifts
