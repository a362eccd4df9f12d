"""Ways to run a kernel over many samples. None of them changes what a sample is."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from phjax.arrays import batch_max, repeat_while
from phjax.streams import Stream

# On a CPU these keep a kernel's state in the cache. An accelerator wants many more lanes.
CHUNK = 2**13
# For a state of one number a sample. JAX 0.10 shares each pass of a loop between the cores, which
# pays only for long passes.
LIGHT_CHUNK = 2**16 if jax.__version_info__ < (0, 11) else 2**12
_LANES = 2**12
_ACCELERATOR_LANES = 2**17
_TERMS_A_GROUP = 256


class Batch(NamedTuple):
    """The samples that a kernel is asked for, at positions 0 to `count` - 1."""

    first: Stream
    count: int  # type: ignore[assignment]
    dtype: np.dtype
    valid: jax.Array  # false for bad traced parameters: no loop may then wait for an end
    row: int  # the last axis of the result
    offset: Callable[[Any], jax.Array] = lambda position: position

    def at(self, positions: jax.Array) -> Stream:
        return self.first.advance(self.offset(positions))

    def lanes(self) -> Stream:
        """All of them, one a lane."""
        return self.at(lax.iota(np.int32, self.count))


def in_one_pass(batch: Batch, kernel: Callable[[Batch], jax.Array]) -> jax.Array:
    """For a kernel without loops, which XLA fuses whole and spreads over the cores."""
    # It stops vectorising, and runs five times slower, where rows are short or split unevenly.
    if batch.row >= 256 and batch.row % 16 == 0:
        return kernel(batch)
    return in_chunks(batch, kernel, 8 * CHUNK)


def in_chunks(batch: Batch, kernel: Callable[[Batch], jax.Array], size: int = CHUNK) -> jax.Array:
    """For a kernel with loops, whose state should stay in the cache."""
    size = _for_device(size)
    if batch.count <= size:
        return kernel(batch)
    chunks = -(-batch.count // size)
    size = min(size, -(-batch.count // (64 * chunks)) * 64)

    def fill(chunk: jax.Array, samples: jax.Array) -> jax.Array:
        # The last chunk overlaps the one before, so nothing is padded or copied.
        begin = jnp.minimum(chunk * size, batch.count - size).astype(np.int32)
        part = batch._replace(count=size, offset=lambda position: batch.offset(begin + position))
        return lax.dynamic_update_slice(samples, kernel(part), (begin,))

    return lax.fori_loop(0, chunks, fill, jnp.zeros(batch.count, batch.dtype))


def with_refill(
    batch: Batch,
    fresh: Any,
    advance: Callable[[Stream, Any], Any],
    outcome: Callable[[Any], tuple[jax.Array, jax.Array]],
) -> jax.Array:
    """For work of random length: a lane that finishes takes the next sample, and none waits.

    `fresh` is the state of one sample before any work. `advance` does a round of work on states
    with the lanes along a last axis. `outcome` tells which are finished, and their results.
    """
    lanes = min(batch.count, _for_device(_LANES))
    fresh = jax.tree.map(lambda part: jnp.asarray(part)[..., None], fresh)
    state = jax.tree.map(lambda part: jnp.broadcast_to(part, (*part.shape[:-1], lanes)), fresh)
    shape = jax.eval_shape(outcome, state)[1]
    results = jnp.full((*shape.shape[:-1], batch.count), np.nan, shape.dtype)

    def one_round(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        positions, following, state, results = carry
        state = advance(batch.at(positions), state)
        finished, result = outcome(state)
        # Unfinished lanes write too: they will overwrite it, and a mask would cost more.
        results = results.at[..., positions].set(result, mode="drop")
        queue = following + jnp.cumsum(finished, dtype=np.int32)
        positions = jnp.where(finished, jnp.minimum(queue - 1, batch.count), positions)
        state = jax.tree.map(lambda new, old: jnp.where(finished, new, old), fresh, state)
        return positions, jnp.minimum(queue[-1], batch.count), state, results

    positions = jnp.where(batch.valid, lax.iota(np.int32, lanes), batch.count)
    return repeat_while(
        lambda carry: carry[0] < batch.count,
        one_round,
        (positions, jnp.int32(lanes), state, results),
    )[-1]


def _for_device(lanes: int) -> int:
    return lanes if jax.default_backend() == "cpu" else max(lanes, _ACCELERATOR_LANES)


def sum_of(
    term: Callable[[jax.Array], jax.Array], first: Any, end: Any, zero: jax.Array
) -> jax.Array:
    """`term(i)` summed from `first` up to `end`, in groups so that no term is rounded away."""

    def add_group(group: jax.Array, total: jax.Array) -> jax.Array:
        begin = first + group * _TERMS_A_GROUP
        last = jnp.minimum(begin + _TERMS_A_GROUP, end)
        return total + lax.fori_loop(begin, last, lambda i, part: part + term(i), zero)

    return lax.fori_loop(np.int32(0), -((first - end) // _TERMS_A_GROUP), add_group, zero)


def repeat_up_to(count: jax.Array, step: Callable[[Any], Any], state: Any) -> Any:
    """At least `count` steps, for a step that leaves finished lanes alone."""
    return lax.fori_loop(0, batch_max(count), lambda _, state: step(state), state)
