"""The likelihood of paths by the forward recursion, and its gradient by the backward one."""

import math
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from phjax._arrays import SHORT, Array, abs, matmul, stop_gradient
from phjax.linalg._adjoint import Arrays, for_each_law, run
from phjax.linalg._descend import Climb, empty_record, ladder_with_adjoint
from phjax.linalg._evaluate import first_state, height_for, ladder_state, powers_of
from phjax.linalg._floats import exponent_of, power_of_two
from phjax.linalg._ladder import MOST_RUNGS, Chain, Ladder, ladder_of_height, times
from phjax.models._evolution import from_vectors, within_step

# The entries of exp(H0 x) that are held at once.
_ENTRIES = 2**14


def path_likelihood(chain: Chain, jumps: Array, start: Array, x: Array, kinds: Array) -> Array:
    """The logarithm of `start`, times exp(A x) `jumps[kind]` along the last axis, summed."""
    points = [part.reshape(-1, x.shape[-1]).astype(start.dtype) for part in (x, kinds)]
    return run(_KERNEL, [*chain, jumps, start], points)[0].reshape(x.shape[:-1])


class _PathKernel:
    counts: ClassVar = 6, 2, 1

    def value(self, inputs: Arrays, results: Arrays) -> Arrays:
        return [for_each_law(_value, Chain(*inputs[:4]), *inputs[4:])]

    def adjoint(self, inputs: Arrays, results: Arrays, weights: Arrays) -> Arrays:
        return for_each_law(_adjoint, Chain(*inputs[:4]), *inputs[4:], *weights)


_KERNEL = _PathKernel()


class _Events(NamedTuple):
    """Each is (arrivals, paths), or a stack of such chunks."""

    x: Array
    kind: Array
    used: Array


def _in_chunks(x: Array, kinds: Array, size: int) -> _Events:
    paths, length = x.shape
    chunks = -(-length // max(_ENTRIES // (paths * size**2), 16))
    span = -(-length // chunks)
    parts = x, kinds.astype(np.int32), jnp.ones(x.shape, bool)
    padded = (jnp.pad(part, ((0, 0), (0, -length % span))) for part in parts)
    return _Events(*(part.T.reshape(-1, span, paths) for part in padded))


def _unit(jumps: Array) -> Array:
    """In units of this power of two, a rate and a rare state together do not underflow."""
    return exponent_of(abs(stop_gradient(jumps)).max())


def _arrive(jumps: Array, vector: Array, event: Any) -> tuple[Array, tuple[Array, Array]]:
    matrix, kind, used = event
    after = _each_times(_each_times(vector, matrix), jumps[kind])
    total = after.sum(-1)
    moved = (used & (total > 0))[:, None]
    return jnp.where(moved, after / jnp.where(moved, total[:, None], 1), vector), (vector, total)


def _forward(
    ladder: Ladder, A: Array, jumps: Array, start: Array, events: _Events
) -> tuple[Array, tuple[Array, Array]]:
    """The log-likelihood of each path; the vector before each interval, and what scaled it."""
    unit = _unit(jumps)
    arrive: Any = partial(_arrive, jumps * power_of_two(-unit))

    def one_chunk(vector: Array, chunk: _Events) -> tuple[Array, Any]:
        points, kind, used = chunk
        matrix, exponent = _exponentials(ladder, A, points)
        vector, (vectors, totals) = lax.scan(arrive, vector, (matrix, kind, used))
        logs = jnp.log(jnp.where(used & (totals > 0), totals, 1)) + (exponent + unit) * math.log(2)
        # Only an invalid rational process gives a negative density.
        logs = jnp.where(totals > 0, logs, jnp.where(totals == 0, -np.inf, np.nan))
        return vector, (jnp.where(used, logs, 0).sum(0), (vectors, totals))

    first: Array = jnp.broadcast_to(start, (events.x.shape[-1], len(start)))
    logs, record = lax.scan(one_chunk, first, events)[1]
    return logs.sum(0), record


def _value(chain: Chain, jumps: Array, start: Array, x: Array, kinds: Array) -> Array:
    ladder = ladder_of_height(chain, height_for(chain, x))
    return _forward(ladder, chain.A, jumps, start, _in_chunks(x, kinds, len(start)))[0]


def _adjoint(
    chain: Chain, jumps: Array, start: Array, x: Array, kinds: Array, weights: Array
) -> Arrays:
    """The backward vector is scaled so that its product with the forward one is 1."""
    size, events = len(start), _in_chunks(x, kinds, len(start))
    ladder, to_chain = ladder_with_adjoint(chain, x)
    forward = _forward(ladder, chain.A, jumps, start, events)[1]
    scale, small = power_of_two(-_unit(jumps)), chain.A * ladder.step
    jumps, terms = jumps * scale, ladder.series.shape[1]

    def depart(later: Array, event: Any) -> tuple[Array, Array]:
        matrix, kind, moved, total = event
        earlier = _times_each(matrix, _times_each(jumps[kind], later)) / total[:, None]
        return jnp.where(moved[:, None], earlier, later), later

    def one_chunk(carry: Any, chunk: Any) -> tuple[Any, Array]:
        backward, of_jumps, of_powers, of_rungs, record = carry
        (points, kind, used), (vectors, totals) = chunk
        matrix, moved = _exponentials(ladder, chain.A, points)[0], used & (totals > 0)
        totals = jnp.where(moved, totals, 1)
        backward, later = lax.scan(depart, backward, (matrix, kind, moved, totals), reverse=True)

        # From here on each arrival is a lane: its vectors before the interval and around the jump.
        weight, kind = jnp.where(moved, weights, 0).ravel(), kind.ravel()
        vectors, later = (part.reshape(-1, size).T for part in (vectors, later))
        marked = jnp.where(kind == jnp.arange(len(jumps))[:, None, None], later, 0)
        jumped = times(marked.reshape(-1, len(kind)), jumps.swapaxes(1, 2).reshape(-1, size))
        steps = points.ravel() / ladder.step
        whole = jnp.floor(stop_gradient(steps))
        first = first_state(from_vectors(ladder, vectors), whole)
        state, climb = Climb(whole, 0, ladder.height, record).run(ladder, first)
        ended = within_step(small, terms, state[:-2], steps - whole)
        worth = within_step(small.T, terms, jumped, steps - whole)
        density = _inner(ended, jumped)
        share = jnp.where(density > 0, weight, 0) / jnp.where(density > 0, density, 1)

        of_jumps += matmul(ended * share, marked.swapaxes(1, 2))
        of_x = _inner(times(ended, chain.A), jumped) * share
        of_rungs = climb.adjoint(ladder, worth * share, jnp.zeros_like(share), of_rungs)[1]
        pairs = (state[:-2, None] * (jumped * share)).reshape(size * size, -1)
        of_powers += matmul(powers_of(steps - whole, terms), pairs.T).reshape(of_powers.shape)
        return (backward, of_jumps, of_powers, of_rungs, climb.record), of_x

    empty = (
        jnp.ones((len(x), size), x.dtype),
        jnp.zeros_like(jumps),
        jnp.zeros((terms, size, size), x.dtype),
        jax.tree.map(jnp.zeros_like, ladder.rungs),
        empty_record(ladder, MOST_RUNGS, events.x[0].size),
    )
    found, of_x = lax.scan(one_chunk, empty, (events, forward), reverse=True)
    backward, of_jumps, of_powers, of_rungs, _ = found
    of_chain = to_chain(jnp.zeros_like(ladder.series), of_rungs)
    of_chain = of_chain._replace(A=of_chain.A + _series_adjoint(small, of_powers) * ladder.step)
    of_x = of_x.reshape(-1, len(x))[: x.shape[1]].T
    return *of_chain, of_jumps * scale, matmul(weights, backward), of_x, jnp.zeros_like(kinds)


def _series_adjoint(small: Array, weights: Array) -> Array:
    """The gradient in `small` of the sum over k of `weights[k]` times `small`**k / k!."""

    def add_term(i: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (tail, gradient), k = state, len(weights) - 1 - i
        tail = (weights[k] + matmul(tail, small.T)) / k
        return tail, tail + matmul(small.T, gradient) / k

    return lax.fori_loop(0, len(weights) - 1, add_term, (jnp.zeros_like(small),) * 2)[1]


def _inner(a: Array, b: Array) -> Array:
    return times(a * b, jnp.ones(len(a), a.dtype))


def _each_times(vectors: Array, matrices: Array) -> Array:
    if vectors.shape[-1] > SHORT:
        return matmul(vectors[:, None], matrices)[:, 0]
    return (vectors[..., None] * matrices).sum(-2)


def _times_each(matrices: Array, vectors: Array) -> Array:
    return _each_times(vectors, matrices.swapaxes(-1, -2))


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
