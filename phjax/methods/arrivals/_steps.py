"""The whole steps before an arrival, from one descent of a ladder of squarings.

A goal is the mass still to arrive or, if negative, minus the mass that must remain. The root
always has a positive density, so a negative one is sought at every probe, and gives NaN steps.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from phjax._arrays import SHORT, Array, abs, batch_max, matmul, namespace
from phjax.linalg._invert import Stride, descend
from phjax.linalg._ladder import times
from phjax.methods.arrivals import _vector as vector
from phjax.models._process_forms import Process, RationalProcess

# With few phases, a table holds every sum of this many of the lowest rungs.
_TABLED = 4


class Spans(NamedTuple):
    """Lengths of time t. All but `matrices` have a column for each."""

    matrices: Array  # exp(A t)
    absorbed: Array  # the chance of an arrival within t
    left: Array  # and of none
    # For a rational process, the density at t, in units of the rounding that it may hold.
    densities: Array | None

    def at(self, index: Any) -> Stride:
        return Stride(self.matrices[index], self.absorbed[:, index], self.left[:, index])


class Steps(NamedTuple):
    usable: Array  # the rungs below the top one
    rungs: Spans  # 1, 2, 4, ... steps
    table: Spans  # 0, 1, 2, ... steps


def setup_steps(process: Process, rungs: vector.Rungs, dtype: np.dtype) -> Steps:
    xp, exits = namespace(process), process.chain().exits * rungs.step

    def spans(matrices: Array, absorbed: Array) -> Spans:
        densities = None
        if isinstance(process, RationalProcess):
            densities = matmul(matrices, exits)
            noise = vector.allowance(dtype) * abs(densities).sum(-1)
            noise += 64 * np.finfo(exits.dtype).eps * matmul(abs(matrices), abs(exits)).sum(-1)
            densities = densities.T / (noise + np.finfo(dtype).tiny)
        return Spans(matrices, absorbed.T, matrices.sum(-1).T, densities)

    matrices, absorbed = xp.eye(process.size, dtype=exits.dtype)[None], xp.zeros_like(exits)[None]
    for level in range(_TABLED if process.size <= SHORT else 0):
        absorbed = xp.concatenate([absorbed, absorbed + matmul(matrices, rungs.absorbed[level])])
        matrices = xp.concatenate([matrices, matmul(matrices, rungs.matrices[level])])
    return Steps(rungs.height - 1, spans(rungs.matrices, rungs.absorbed), spans(matrices, absorbed))


def whole_steps(steps: Steps, vectors: jax.Array, error_bound: jax.Array, goal: jax.Array) -> Any:
    """The vectors and the goal after the last whole step, and the number of steps."""
    rungs, table, usable = steps.rungs, steps.table, steps.usable

    def negative(spans: Spans, at: Any, vectors: jax.Array) -> Any:
        if spans.densities is None:
            return False
        return times(vectors, spans.densities[:, at]) < -error_bound * vector.largest_entry(vectors)

    def descent(count: Array) -> Any:
        whole = jnp.where(negative(table, 0, vectors), np.nan, jnp.zeros_like(goal))
        return descend(rungs.at, count, vectors, goal, whole, partial(negative, rungs))

    if len(goal) > 1:
        return descent(usable)

    # A single path would wait for each rung in turn, so it probes all spans at once. A negative
    # density counts for more than all of them, and leaves the verdict to the descent.
    def count_passed(spans: Spans, limit: Any) -> jax.Array:
        size, every = len(spans.matrices), slice(None)
        votes = spans.at(every).falls_short(vectors, goal)
        votes = votes + (size + 1) * negative(spans, every, vectors)
        return (votes * (lax.iota(np.int32, size)[:, None] < limit)).sum(dtype=np.int32)

    count, entries = jnp.minimum(count_passed(rungs, usable), usable), len(table.matrices)
    if entries == 1:
        return descent(count)
    whole = count_passed(table, entries) - 1
    return lax.cond(
        batch_max((count > _TABLED) | (whole < 0) | (whole >= entries)),
        lambda: descent(count),
        lambda: (*table.at(whole).taken(vectors, goal), whole.astype(goal.dtype)[None]),
    )
