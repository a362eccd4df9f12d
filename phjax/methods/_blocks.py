"""The time to pass Feedback-Erlang blocks, for Monocyclic and the rejection methods."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from phjax._arrays import Array, batch_max, gather
from phjax._streams import Stream
from phjax.variates._continuous import (
    ERLANG_SLOTS,
    erlang,
    erlang_effort,
    geometric,
    geometric_rate,
)

_SLOTS_A_BLOCK = 1 + ERLANG_SLOTS
# Slots 0 and 1 are the caller's, for the start and for an acceptance test.
_FIRST_SLOT = 2


class Blocks(NamedTuple):
    """Block j holds the phases from `ends[j] - orders[j]` up to `ends[j]`."""

    orders: Array
    ends: Array
    entries: Array  # the first phase from which block j is reached
    loop_rates: Array
    mean_stays: Array


def setup_blocks(
    orders: np.ndarray,
    rates: Array,
    feedback: Array,
    onward: Array,
    last: Array | bool,
    dtype: np.dtype,
) -> Blocks:
    """Leaving a block marked `last` absorbs; any other leads to the next."""
    ends = np.cumsum(orders)
    entries = np.maximum.accumulate(np.append(0, np.where(last, ends, 0)[:-1]))
    orders, ends, entries = (np.asarray(part, np.int32) for part in (orders, ends, entries))
    loop_rates = geometric_rate(feedback, onward).astype(dtype)
    return Blocks(orders, ends, entries, loop_rates, (1 / rates).astype(dtype))


def pass_blocks(blocks: Blocks, stream: Stream, start: jax.Array) -> jax.Array:
    """The time to absorption from the phases `start`; zero from beyond the last."""
    dtype = blocks.mean_stays.dtype

    def add_block(j: jax.Array, clock: jax.Array) -> jax.Array:
        order, end, entry, loop_rate, mean_stay = (gather(part, j) for part in blocks)
        visited = (start >= entry) & (start < end)
        slot = _FIRST_SLOT + j * _SLOTS_A_BLOCK

        def visit() -> jax.Array:
            loops = lax.cond(
                batch_max(loop_rate < np.inf),
                lambda: geometric(stream.bits(slot), loop_rate),
                lambda: jnp.zeros_like(clock),
            )
            steps = jnp.where(visited, loops * order + jnp.minimum(end - start, order), 0)
            return clock + erlang(stream, slot + 1, steps.astype(dtype)) * mean_stay

        return lax.cond(batch_max(visited), visit, lambda: clock)

    return lax.fori_loop(0, len(blocks.orders), add_block, jnp.zeros(start.shape, dtype))


def blocks_effort(orders: Array, feedback: Array) -> float:
    # All lanes wait for the rare one that loops most often.
    with np.errstate(divide="ignore"):
        loops = np.minimum(np.floor(np.log(1e-3) / np.log(feedback)), 8).astype(int)
    return 5 + sum(
        4 * (looped > 0) + erlang_effort(order * np.arange(1, looped + 2))
        for order, looped in zip(orders, loops, strict=True)
    )
