"""Ways to run a kernel over many samples. None of them changes what a sample is."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from phjax._arrays import batch_max, gather, repeat, repeat_while, stored
from phjax._streams import Stream
from phjax._xla import CHUNK, PASS, REFILLED, Size, across_cores, by_platform, whole_vectors

_TERMS_A_GROUP = 256


class Batch(NamedTuple):
    """The samples that a kernel is asked for, at positions 0 to `count` - 1."""

    first: Stream
    count: int  # type: ignore[assignment]
    dtype: np.dtype
    valid: jax.Array  # false for bad traced parameters: no loop may then wait for an end
    offset: Callable[[Any], jax.Array] = lambda position: position

    def at(self, positions: jax.Array) -> Stream:
        return self.first.advance(self.offset(positions))

    def lanes(self) -> Stream:
        """All of them, one a lane."""
        return self.at(lax.iota(np.int32, self.count))


def in_passes(batch: Batch, kernel: Callable[[Batch], jax.Array], size: Size = PASS) -> jax.Array:
    """For a kernel without loops, each of whose passes XLA spreads over the cores."""
    # XLA fills a slice of the result on one core, so the last pass must not be fused with that.
    return in_chunks(batch, lambda part: stored(kernel(part)), size)


def in_chunks(batch: Batch, kernel: Callable[[Batch], jax.Array], size: Size = CHUNK) -> jax.Array:
    """For a kernel with loops, whose state should stay in the cache."""
    return by_platform(partial(_in_chunks_of, batch, kernel), size, batch.count)


def _in_chunks_of(batch: Batch, kernel: Callable[[Batch], jax.Array], size: int) -> jax.Array:
    if batch.count <= size:
        return kernel(batch._replace(count=whole_vectors(batch.count)))[: batch.count]
    chunks = -(-batch.count // size)
    size = min(size, whole_vectors(-(-batch.count // chunks)))

    def fill(chunk: jax.Array, samples: jax.Array) -> jax.Array:
        # The last chunk overlaps the one before, so nothing is padded or copied.
        begin = jnp.minimum(chunk * size, batch.count - size).astype(np.int32)
        part = batch._replace(count=size, offset=lambda position: batch.offset(begin + position))
        return lax.dynamic_update_slice(samples, kernel(part), (begin,))

    return repeat(chunks, fill, jnp.zeros(batch.count, batch.dtype))


def with_refill(
    batch: Batch,
    fresh: Any,
    advance: Callable[[Stream, Any], Any],
    outcome: Callable[[Any], tuple[jax.Array, jax.Array]],
    axis: int = -1,
    lanes: Size = REFILLED,
) -> jax.Array:
    """For work of random length: a lane that finishes takes the next sample, and none waits.

    `fresh` is the state of one sample before any work. `advance` does a round of work on states
    with the lanes along `axis`, the last or the first. `outcome` tells which are finished, and
    their results.
    """
    run = partial(_refilled, batch, fresh, advance, outcome, axis)
    return by_platform(run, lanes, batch.count)


def _refilled(
    batch: Batch,
    fresh: Any,
    advance: Callable[..., Any],
    outcome: Callable[..., Any],
    axis: int,
    lanes: int,
) -> jax.Array:
    lanes = whole_vectors(lanes)
    fresh = jax.tree.map(lambda part: jnp.expand_dims(part, axis), fresh)
    state = jax.tree.map(lambda part: part.repeat(lanes, axis), fresh)
    one = jax.eval_shape(outcome, fresh)[1]
    results = jnp.full(one.shape, np.nan, one.dtype).repeat(batch.count, axis)

    def one_round(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        positions, following, state, results = carry
        state = advance(batch.at(positions), state)
        finished, result = outcome(state)
        # Unfinished lanes write too: they will overwrite it, and a mask would cost more.
        results = results.at[(..., positions) if axis else positions].set(result, mode="drop")
        queue = following + jnp.cumsum(finished, dtype=np.int32)
        positions = jnp.where(finished, jnp.minimum(queue - 1, batch.count), positions)

        def renewed(new: jax.Array, old: jax.Array) -> jax.Array:
            return jnp.where(
                finished if axis else finished.reshape(-1, *[1] * (new.ndim - 1)), new, old
            )

        state = jax.tree.map(renewed, fresh, state)
        return positions, jnp.minimum(queue[-1], batch.count), state, results

    positions = jnp.where(batch.valid, lax.iota(np.int32, lanes), batch.count)
    return repeat_while(
        lambda carry: carry[0] < batch.count,
        one_round,
        (positions, jnp.int32(lanes), state, results),
    )[-1]


def on_rare_lanes(
    wanted: jax.Array, update: Callable[..., jax.Array], values: jax.Array, *data: Any
) -> jax.Array:
    """`update(values, *data)` on the `wanted` lanes, for an update that leaves the others alone.

    The lanes form 32 rows, and a round takes one from each column: that needs no running sum.
    """
    rows = jnp.pad(wanted, (0, -len(wanted) % 32)).reshape(32, -1).astype(np.uint32)
    columns = lax.iota(np.int32, rows.shape[1])

    def one_round(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        waiting, values = state
        # A column with none left takes its lane of row 0, and drops the result.
        row = 31 - lax.clz(waiting | 1)
        lanes = row.astype(np.int32) * len(columns) + columns
        own = jax.tree.map(
            lambda part: gather(part, lanes) if np.ndim(part) else part, (values, *data)
        )
        values = values.at[lanes].set(
            jnp.where(waiting > 0, update(*own), own[0]), unique_indices=True
        )
        return waiting & ~(1 << row), values

    waiting = reduce(jnp.bitwise_or, (rows[row] << row for row in range(32)))
    return repeat_while(lambda state: state[0] > 0, one_round, (waiting, values))[1]


def sum_of(
    term: Callable[[jax.Array], jax.Array], first: Any, end: Any, zero: jax.Array
) -> jax.Array:
    """`term(i)` summed from `first` up to `end`, in groups so that no term is rounded away."""

    def add_group(group: jax.Array, total: jax.Array) -> jax.Array:
        begin = first + group * _TERMS_A_GROUP
        last = jnp.minimum(begin + _TERMS_A_GROUP, end)
        return total + repeat(last - begin, lambda i, part: part + term(begin + i), zero)

    return lax.fori_loop(np.int32(0), -((first - end) // _TERMS_A_GROUP), add_group, zero)


def repeat_up_to(count: jax.Array, step: Callable[[Any], Any], state: Any) -> Any:
    """At least `count` steps, for a step that leaves finished lanes alone."""

    def counted(carry: tuple[jax.Array, Any]) -> tuple[jax.Array, Any]:
        return across_cores(carry[0], state, REFILLED.cpu) + 1, step(carry[1])

    most = batch_max(count)
    return lax.while_loop(lambda carry: carry[0] < most, counted, (jnp.int32(0), state))[1]
