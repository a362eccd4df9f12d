"""The likelihood of a path: the start, times exp(H0 x) Hk for each arrival, summed."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from phjax._arrays import SHORT, Array, abs, compiled, is_traced, matmul, stop_gradient
from phjax._errors import Refusal
from phjax.linalg._evaluate import height_for, ladder_state
from phjax.linalg._floats import exponent_of, power_of_two
from phjax.linalg._ladder import MOST_RUNGS, Chain, Ladder, ladder_of_height, step_of
from phjax.models._evolution import from_vectors, within_step
from phjax.models._lowering import Lowers, device_form, nan_unless
from phjax.models._process_forms import Process
from phjax.models._rules import Rule, all_hold, enforce

# The entries of exp(H0 x) that are held at once.
_ENTRIES = 2**14


def checked_marks(marks: Any, shape: tuple[int, ...], kinds: int) -> Array:
    array = jnp.atleast_1d(jnp.asarray(marks)) if is_traced(marks) else np.atleast_1d(marks)
    if array.dtype.kind not in "iuf" or array.shape != shape:
        raise Refusal(
            f"marks must be whole numbers in the shape of intervals, {shape}; got {array.dtype} "
            f"of shape {array.shape}"
        )
    if not is_traced(array):
        enforce([_marks_rule(array, kinds)])
    return array


def _marks_rule(marks: Array, kinds: int) -> Rule:
    known = (marks >= 1) & (marks <= kinds) & (marks == marks.round())
    return Rule(
        known, marks, f"marks{{at}} is {{value}}; marks are whole numbers from 1 to {kinds}"
    )


@compiled(3)
def log_likelihood(
    model: Lowers[Process], x: Array, marks: Array | None, validated: bool
) -> jax.Array:
    process, valid = device_form(model, validated)
    if x.size == 0:
        return nan_unless(valid, jnp.zeros(x.shape[:-1], x.dtype))
    chain, jumps = process.chain(), process.matrices[1:]
    if marks is None:
        jumps, marks = jumps.sum(0, keepdims=True), jnp.ones(x.shape, np.int32)
    rule = _marks_rule(marks, len(jumps))
    all_hold([rule])
    possible = (x >= 0) & (x < np.inf)
    reached = ~possible | (x * 2.0**-MOST_RUNGS < step_of(chain.A))
    valid &= (rule.ok & reached & ~jnp.isnan(x)).all(-1)
    kinds = jnp.where(rule.ok, marks, 1).astype(np.int32) - 1
    total = _forward(chain, jumps, process.start(), jnp.where(possible, x, 0), kinds)
    return nan_unless(valid, jnp.where(possible.all(-1), total, -np.inf))


def _forward(chain: Chain, jumps: Array, start: Array, x: Array, kinds: Array) -> jax.Array:
    size, length, paths = len(start), x.shape[-1], math.prod(x.shape[:-1])
    chunks = -(-length // max(_ENTRIES // (paths * size**2), 16))
    span = -(-length // chunks)
    ladder = ladder_of_height(chain, height_for(chain, x))
    # In these units a rate and a rare state together do not underflow.
    unit = exponent_of(abs(stop_gradient(jumps)).max())
    jumps = jumps * power_of_two(-unit)

    def in_chunks(array: Array) -> Array:
        padded = jnp.pad(array.reshape(paths, length), ((0, 0), (0, -length % span)))
        return padded.T.reshape(-1, span, paths)

    def arrive(vector: Array, event: Any) -> tuple[Array, Array]:
        matrix, kind, used = event
        after = _each_times(_each_times(vector, matrix), jumps[kind])
        total = after.sum(-1)
        moved = (used & (total > 0))[:, None]
        vector = jnp.where(moved, after / jnp.where(moved, total[:, None], 1), vector)
        return vector, total

    @partial(jax.checkpoint, prevent_cse=False)
    def one_chunk(vector: Array, chunk: Any) -> tuple[Array, Array]:
        points, kind, used = chunk
        matrix, exponent = _exponentials(ladder, chain.A, points)
        vector, totals = lax.scan(arrive, vector, (matrix, kind, used))
        logs = jnp.log(jnp.where(used & (totals > 0), totals, 1)) + (exponent + unit) * math.log(2)
        # Only an invalid rational process gives a negative density.
        logs = jnp.where(totals > 0, logs, jnp.where(totals == 0, -np.inf, np.nan))
        return vector, jnp.where(used, logs, 0).sum(0)

    events = in_chunks(x), in_chunks(kinds), in_chunks(jnp.ones(x.shape, bool))
    _, logs = lax.scan(one_chunk, jnp.broadcast_to(start, (paths, size)), events)
    return logs.sum(0).reshape(x.shape[:-1])


def _each_times(vectors: Array, matrices: Array) -> Array:
    if vectors.shape[-1] > SHORT:
        return matmul(vectors[:, None], matrices)[:, 0]
    return (vectors[..., None] * matrices).sum(-2)


def _exponentials(ladder: Ladder, A: Array, x: Array) -> tuple[Array, Array]:
    """exp(A x) at each point, as a matrix and the power of two that scales it."""
    size = len(A)
    units = jnp.repeat(jnp.eye(size, dtype=x.dtype), x.size, axis=1)
    steps = jnp.tile(x.ravel() / ladder.step, size)
    rows, exponents, _, fraction = ladder_state(from_vectors(ladder, units), steps)
    rows = within_step(A * ladder.step, ladder.series.shape[1], rows, fraction)
    exponents = exponents.reshape(size, -1)
    largest = exponents.max(0)
    matrices = rows.reshape(size, size, -1) * power_of_two(exponents - largest)
    return matrices.T.reshape(*x.shape, size, size), largest.reshape(x.shape)
