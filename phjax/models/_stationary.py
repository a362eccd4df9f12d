"""The vector just after an arrival in the long run, and whether there is only one."""

from typing import Any

import numpy as np

from phjax._arrays import Array, abs, matmul, namespace, repeat, stop_gradient
from phjax.linalg._inverse import occupancy
from phjax.linalg._ladder import generator

_SQUARINGS = 16


def markovian_stationary(matrices: Array) -> tuple[Array, Array]:
    """From the time spent in each phase between two visits to one. Nothing is subtracted."""
    xp = namespace(matrices)
    moves = xp.where(xp.eye(matrices.shape[-1], dtype=bool), 0, matrices.sum(0))
    home, unique = _busy_phase(stop_gradient(moves))
    # Any rate of returning from home to itself will do, and keeps a lone phase from absorbing.
    returns = (moves * home).sum(-1) - stop_gradient(matrices[0].diagonal()) * home
    times = (occupancy(generator(moves * ~home, returns), returns) * home[:, None]).sum(0)
    entries = matmul(times, matrices[1:].sum(0))
    return entries / entries.sum(), unique


def _busy_phase(moves: Array) -> tuple[Array, Array]:
    """A mask of one phase that all lead to, and whether any does. A rare one could overflow."""
    xp = namespace(moves)
    size = len(moves)
    identity = xp.eye(size, dtype=moves.dtype)
    lazy = identity + moves / (moves.sum(-1, keepdims=True) + np.finfo(moves.dtype).tiny)

    def widen(_: Any, links: Array) -> Array:
        return xp.minimum(matmul(links, links), 1)

    def square(_: Any, steps: Array) -> Array:
        steps = matmul(steps, steps)
        return steps / steps.sum(-1, keepdims=True)

    common = repeat(size.bit_length(), widen, identity + (moves > 0)).all(0)
    visits = repeat(_SQUARINGS, square, lazy).sum(0)
    return xp.arange(size) == xp.where(common, visits, -1).argmax(), common.any()


def rational_stationary(embedded: Array, from_float32: bool) -> tuple[Array, Array]:
    """The fixed point of `embedded` that sums to 1."""
    vector, condition = fixed_point(embedded)
    eps = float(np.finfo(np.float32 if from_float32 else embedded.dtype).eps)
    return vector, condition * eps < 0.01


def fixed_point(embedded: Array) -> tuple[Array, Array]:
    """The vector and its condition number, which is about the arrivals it takes to forget."""
    xp = namespace(embedded)
    size = len(embedded)
    system = 1 / size - generator(embedded, xp.zeros(size, embedded.dtype))
    if xp is np and np.linalg.slogdet(system)[0] == 0:
        return np.full(size, np.nan), np.array(np.inf)
    inverse = xp.linalg.inv(system)
    condition = abs(inverse).sum(-1).max() * abs(embedded).sum(-1).max()
    return inverse.sum(0) / inverse.sum(), stop_gradient(condition)
