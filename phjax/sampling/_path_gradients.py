"""The derivative of a path, whichever method drew it.

Given the intervals before it, an interval has the survival function v exp(H0 x) 1, and moves so
that this keeps its value. The vector v is found anew from the intervals alone. A vector that knew
the phases or the marks would depend on discrete draws, and the gradient would miss their change.

A path that is continued needs that v too, but after Play its state marks a single phase. From that
phase the gradient would be unbiased, with a variance that can be infinite. So while a path is being
differentiated, the zeros of such a state hold v, negated and scaled to far below any rounding.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from phjax._arrays import (
    SHORT,
    Array,
    matmul,
    repeat_at_most,
    with_gradient_of,
    with_usual_promotion,
)
from phjax._xla import PATH_LANES
from phjax.linalg._evaluate import height_for
from phjax.linalg._floats import power_of_two
from phjax.linalg._ladder import MOST_RUNGS, Chain, foot, squared
from phjax.methods.arrivals._vector import total
from phjax.models._lowering import nan_unless
from phjax.models._process_forms import MarkovianProcess, Process
from phjax.models._rules import Rule, all_hold

# Cutting a path into segments costs a factor of the phases, and repays that up to this many.
_MOST_PHASES_TO_CUT = 16
_LARGEST_CANCELLATION = 1e-2
_FAINT = 2.0**-70


def with_path_gradient(
    process: Process, start: Array, intervals: jax.Array, end: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """`intervals` (paths, n) and the vectors `end`, which move with `process` and `start`."""
    chain = process.chain()
    # Hidden jumps cancel in the rate at which the vector changes.
    jumps = matmul(abs(process.passage().occupancy()), jnp.abs(chain.A).sum(-1)).max()
    error = lax.stop_gradient(jumps) * np.finfo(chain.A.dtype).eps
    start = jnp.broadcast_to(start, end.shape).astype(chain.A.dtype)
    causes = chain, process.matrices[1:].sum(0), start
    return _as_path(isinstance(process, MarkovianProcess), causes, error, intervals, end)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _as_path(
    markovian: bool, causes: Any, error: Array, x: jax.Array, end: jax.Array
) -> tuple[Any, Any]:
    return x, end


@_as_path.defjvp
@with_usual_promotion
def _as_path_jvp(markovian: bool, primals: Any, tangents: Any) -> Any:
    (chain, jumps, start), error = primals[:2]
    (d_chain, d_jumps, d_start), (x, end) = tangents[0], _as_path(markovian, *primals)
    message = (
        "this process jumps so often between arrivals that the gradient of its paths would have a "
        "relative error of {value}; use float64 (jax_enable_x64)"
    )
    valid = all_hold([Rule(error < _LARGEST_CANCELLATION, error, message)]) & (x >= 0).all(-1)
    points = jnp.where(x >= 0, x, 0).astype(start.dtype)

    height = height_for(chain, points)
    bits = max(min(12, x.size.bit_length(), 18 - 2 * (len(jumps) - 1).bit_length()), 0)
    level = jnp.maximum(height - bits, 0)
    build = partial(_flow, height=height, level=level, bits=bits)
    flow, d_flow = jax.jvp(build, (chain, jumps), (d_chain, d_jumps))

    def of_group(group: Any) -> Any:
        return _changes(flow, d_flow, level, *group)

    # A group of paths at a time, so that what an arrival needs stays in the cache.
    lanes = min(PATH_LANES, max(2**20 // jumps.size, 1))
    groups = -(-len(x) // lanes)
    rows = np.minimum(np.arange(groups * -(-len(x) // groups)), len(x) - 1).reshape(groups, -1)
    parts = points, _recalled(start) if markovian else start, d_start
    if groups == 1:
        changes = of_group(parts)
    else:
        changes = lax.map(of_group, [part[rows] for part in parts])
        changes = [part.reshape(rows.size, -1)[: len(x)] for part in changes]
    dx, d_end, filtered = (part.astype(x.dtype) for part in changes)
    if markovian:
        faint = -_FAINT * abs(filtered)
        end = jnp.where(_marks_a_phase(end) & (end <= 0), with_gradient_of(faint, end), end)
    return (x, end), (nan_unless(valid[:, None], dx), nan_unless(valid[:, None], d_end))


def _marks_a_phase(vectors: Array) -> Array:
    return ((vectors == 1) | (vectors <= 0)).all(-1, keepdims=True)


def _recalled(states: Array) -> Array:
    """The vectors given the intervals alone, where `states` hold them."""
    others = jnp.maximum(-states, 0) / _FAINT
    vectors = jnp.where(states == 1, jnp.maximum(1 - others.sum(-1, keepdims=True), 0), others)
    held = _marks_a_phase(states) & (states >= -2 * _FAINT).all(-1, keepdims=True)
    return with_gradient_of(jnp.where(held, vectors, states), states)


class _Flow(NamedTuple):
    """What carries a vector through an interval and the arrival at its end."""

    step: Array
    table: Array  # exp(H0 t), flat, for every sum t of the top rungs of a ladder
    rungs: Array  # for the lower ones, which only a stiff process has
    terms: Array  # column k is (H0 step)**k / k!, flat
    hidden: Array  # H0
    jumps: Array  # H1 + ... + HK

    def evolved(self, level: Any, x: Array, rows: Array) -> jax.Array:
        """`rows` (phases, any, lanes) times exp(H0 x). The table begins at rung `level`."""
        square, steps = (len(rows), len(rows), -1), x / self.step
        whole = jnp.floor(lax.stop_gradient(steps))

        def above(rung: Any) -> jax.Array:
            return jnp.floor(whole * power_of_two(-rung.astype(x.dtype)))

        def climb(rung: Any, rows: Array) -> Array:
            return jnp.where(above(rung) % 2 == 1, _times(rows, self.rungs[rung]), rows)

        entry = jnp.minimum(above(level), len(self.table) - 1).astype(np.int32)
        top = jnp.asarray(self.table).at[entry].get(mode="promise_in_bounds")
        rows = _times(rows, top.T.reshape(square))
        rows = _when(level > 0, partial(repeat_at_most, level, MOST_RUNGS, climb), rows)
        powers = jnp.stack([(steps - whole) ** k for k in range(self.terms.shape[1])])
        return _times(rows, matmul(self.terms, powers).reshape(square))


def _flow(chain: Chain, jumps: Array, height: Any, level: Any, bits: int) -> _Flow:
    def add_rung(rung: Any, level: Any) -> Any:
        matrix = rung.matrix * power_of_two(rung.exponent)
        return _when(level + 1 < height, partial(squared, chain.alpha), rung), matrix

    # Reverse mode needs a loop of fixed length.
    ladder = foot(chain, 1)
    rungs = lax.scan(add_rung, ladder.rung(0), jnp.arange(MOST_RUNGS))[1]
    identity = jnp.eye(len(jumps), dtype=jumps.dtype)

    def set_bit(table: Any, bit: Any) -> Any:
        has_it = (jnp.arange(2**bits) >> bit)[:, None, None] % 2 == 1
        return jnp.where(has_it, matmul(table, rungs[level + bit]), table), None

    def next_term(term: Any, k: Any) -> Any:
        return matmul(term, chain.A * ladder.step) / k, term.ravel()

    table = lax.scan(set_bit, jnp.tile(identity, (2**bits, 1, 1)), jnp.arange(bits))[0]
    terms = lax.scan(next_term, identity, jnp.arange(ladder.series.shape[1], dtype=jumps.dtype) + 1)
    return _Flow(ladder.step, table.reshape(2**bits, -1), rungs, terms[1].T, chain.A, jumps)


def _changes(
    flow: _Flow, d_flow: _Flow, level: Any, x: Array, start: Array, d_start: Array
) -> tuple[Array, Array, Array]:
    """The tangents of the intervals and of the last vectors, and those vectors: a row a path.

    A few long paths are cut into segments that run side by side, each as if its first vector
    stood still. What a change of that vector does is carried along, and added afterwards.
    """
    (paths, n), size = x.shape, start.shape[-1]
    cuts = min(PATH_LANES // paths, 2 * math.isqrt(n), n // 8) if size <= _MOST_PHASES_TO_CUT else 1
    cuts = cuts if cuts > 2 * size else 1
    x = jnp.pad(x, ((0, 0), (0, -n % cuts)), constant_values=-1).reshape(paths * cuts, -1).T
    start, d_start = start.T[:, None], d_start.T[:, None]
    arrive: Any = jax.checkpoint(partial(_arrive, flow, d_flow, level), prevent_cse=False)
    if cuts == 1:
        (end, d_end, _), (dx, _) = lax.scan(arrive, (start, d_start, None), x)
        return dx.T, d_end[:, 0].T, end[:, 0].T

    def by_segment(array: Array) -> Array:
        return jnp.moveaxis(array.reshape(*array.shape[:-1], paths, cuts), -1, 0)

    def by_lane(array: Array) -> Array:
        return jnp.moveaxis(array, 0, -1).reshape(size, 1, -1)

    def multiply(product: Any, x: Any) -> Any:
        after = _times(flow.evolved(level, jnp.maximum(x, 0), product), flow.jumps)
        return jnp.where(x >= 0, after / total(total(abs(after))), product), None

    def pass_vector(vector: Array, product: Array) -> tuple[Array, Array]:
        after = _times(vector, product.swapaxes(0, 1))
        return after / total(after), vector

    def pass_change(change: Array, segment: tuple[Array, Array]) -> tuple[Array, Array]:
        return _times(change, segment[0].swapaxes(0, 1)) + segment[1], change

    units = jnp.broadcast_to(jnp.eye(size, dtype=x.dtype)[..., None], (size, size, paths * cuts))
    products = lax.scan(multiply, units, x)[0]
    end, firsts = lax.scan(pass_vector, start, by_segment(products))
    firsts = by_lane(firsts)
    (_, own, carried), (dx, slopes) = lax.scan(arrive, (firsts, jnp.zeros_like(firsts), units), x)
    d_end, d_firsts = lax.scan(pass_change, d_start, (by_segment(carried), by_segment(own)))
    dx += total(slopes.swapaxes(0, 1) * by_lane(d_firsts))
    return dx.T.reshape(paths, -1)[:, :n], d_end[:, 0].T, end[:, 0].T


def _arrive(flow: _Flow, d_flow: _Flow, level: Any, state: Any, x: Array) -> Any:
    """One arrival in each lane; a negative x is padding."""
    vector, d_vector, carried = state

    def evolved(flow: _Flow, rows: Array) -> jax.Array:
        return flow.evolved(level, jnp.maximum(x, 0), rows)

    before, d_before = jax.jvp(evolved, (flow, vector), (d_flow, d_vector))
    after = _times(before, flow.jumps)
    moves = (x >= 0) & (total(after) > 0)
    per_density = 1 / jnp.where(moves, total(after), 1)
    after, drift = after * per_density, _times(before, flow.hidden)

    def effects(d_before: jax.Array, d_jump: Any, unmoved: Array) -> tuple[Array, Array]:
        """On the interval and the next vector, of a change of the vector at a fixed time."""
        dx = jnp.where(moves, total(d_before) * per_density, 0)
        d_after = (_times(d_before + _scaled(drift, dx), flow.jumps) + d_jump) * per_density
        return dx, jnp.where(moves, d_after - _scaled(after, total(d_after)), unmoved)

    dx, d_vector = effects(d_before, matmul(d_flow.jumps.T, before[:, 0])[:, None], d_vector)
    slopes = None
    if carried is not None:
        slopes, carried = effects(evolved(flow, carried), 0, carried)
    return (jnp.where(moves, after, vector), d_vector, carried), (dx[0], slopes)


def _times(rows: Any, matrices: Array) -> jax.Array:
    """`rows` (phases, any, lanes) times one matrix, or one for each lane along a last axis."""
    if len(rows) > SHORT:
        each = "l" * (matrices.ndim - 2)
        return jnp.einsum(f"irl,ij{each}->jrl", rows, matrices, precision="highest")
    # Reverse mode would turn a broadcast into a reduction, which is many times slower.
    matrices = jnp.asarray(matrices).reshape(len(rows), len(rows), 1, -1)
    return jnp.stack([total(rows * matrices[:, phase]) for phase in range(len(rows))])


def _scaled(rows: jax.Array, factors: jax.Array) -> jax.Array:
    """`rows` times `factors` (any, lanes), without a broadcast where the phases are few."""
    return jnp.stack([row * factors for row in rows]) if len(rows) <= SHORT else rows * factors


def _when(condition: Any, step: Any, state: Any) -> Any:
    """`step(state)` if `condition`, else `state`. Reverse mode keeps nothing for a skipped step."""
    return lax.cond(condition, jax.checkpoint(step, prevent_cse=False), lambda same: same, state)
