"""A discrete draw whose weights differ from lane to lane."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from phjax._arrays import SHORT
from phjax._streams import Stream
from phjax.variates._continuous import exponential


def runners(stream: Stream, slot: int, count: int, dtype: Any) -> jax.Array:
    """The reciprocals of `count` exponentials from `slot` on, along a new first axis."""
    slots = slot + lax.iota(np.uint32, count).reshape(-1, *[1] * stream.index.low.ndim)
    return 1 / exponential(stream.bits(slots), dtype)


def winner(weights: jax.Array, speeds: jax.Array) -> jax.Array:
    """The first of exponential clocks with these rates to ring.

    Partial sums of floats would lose a weight of 1e-8 between two large ones; a race does not.
    """
    scores = weights * speeds
    if len(scores) > SHORT:
        return scores.argmax(0).astype(np.int32)
    best, found = scores[0], jnp.zeros(scores.shape[1:], np.int32)
    for outcome in range(1, len(scores)):
        found = jnp.where(scores[outcome] > best, outcome, found)
        best = jnp.maximum(best, scores[outcome])
    return found
