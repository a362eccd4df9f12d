"""Discrete draws by exact integer thresholds, with a guide table for long ones.

The thresholds are 63-bit integers, so an outcome of probability 1e-15 keeps its weight beside
one of 0.9 in float32. Like the alias method, a guide table (Chen and Asau) takes constant time on
average. Unlike it, it keeps the outcomes in order: rounding in the set-up moves a threshold by a
rounding, and cannot rearrange the stream.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from phjax._arrays import SHORT, Array, batch_max, gather, repeat
from phjax._streams import Words

_ONE = Words(np.uint32(2**31), np.uint32(0))


class Choices(NamedTuple):
    """One discrete law in each row."""

    ends: Words  # (rows, outcomes): outcome j takes the integers below ends[j]
    guide: Any  # (rows, cells): the first outcome in each equal part of the range
    halvings: Any  # what a search within the fullest cell takes


def choices(weights: Array, for_few: bool = False) -> Choices:
    """From non-negative weights of shape (outcomes,) or (rows, outcomes).

    Few draws do not repay a guide table.
    """
    weights = jnp.atleast_2d(weights)
    rows, outcomes = weights.shape
    scaled = weights / weights.sum(-1, keepdims=True) * 2.0**31
    whole = jnp.floor(scaled)
    high, low = whole.astype(np.uint32), ((scaled - whole) * 2.0**32).astype(np.uint32)
    low_sums = jnp.cumsum(low, -1, np.uint32)
    ends = Words(jnp.cumsum(high + (low_sums < low), -1, np.uint32), low_sums)
    # The likeliest outcome takes up what rounding left over.
    spare = _ONE.minus(Words(ends.high[:, -1:], ends.low[:, -1:]))
    shifted = jnp.arange(outcomes) >= jnp.argmax(weights, -1)[:, None]
    ends = ends.plus(Words(*(jnp.where(shifted, word, np.uint32(0)) for word in spare)))
    if outcomes <= SHORT and (rows <= SHORT or outcomes <= 3):
        return Choices(ends, None, None)
    if for_few:
        return unguided(ends)

    bits = (4 * outcomes - 1).bit_length()
    cell = (ends.high >> np.uint32(31 - bits)).astype(np.int32)
    row = jnp.arange(rows)[:, None]
    crowd = jnp.zeros((rows, 2**bits), np.int32).at[row, cell].add(1, mode="drop")
    guide = jnp.cumsum(crowd, -1, np.int32) - crowd
    return Choices(ends, guide, 32 - lax.clz(crowd.max()))


def unguided(ends: Words) -> Choices:
    """With one cell, so that a draw bisects its whole row."""
    rows, outcomes = ends.high.shape
    return Choices(ends, jnp.zeros((rows, 1), np.int32), jnp.int32((outcomes - 1).bit_length()))


def choose(table: Choices, bits: Words, row: Any = 0) -> jax.Array:
    """The first outcome of `row` whose partial sum exceeds the uniform that `bits` stand for."""
    one, bits = np.uint32(1), bits if table.guide is None else bits.stored()
    point = Words(bits.high >> one, (bits.high << np.uint32(31)) | (bits.low >> one))
    outcomes = table.ends.high.shape[-1]
    if table.guide is None:
        found = jnp.zeros(point.high.shape, np.int32)
        for outcome in range(outcomes - 1):
            found += point.at_least(Words(*(gather(word[:, outcome], row) for word in table.ends)))
        return found

    cells = table.guide.shape[-1]
    cell = (point.high >> np.uint32(32 - cells.bit_length())).astype(np.int32)
    guess, halvings = gather(table.guide.ravel(), row * cells + cell), table.halvings

    def passes(count: jax.Array) -> jax.Array:
        at = row * outcomes + jnp.minimum(count, outcomes) - 1
        return point.at_least(Words(*(gather(word.ravel(), at) for word in table.ends)))

    def halve(i: jax.Array, found: jax.Array) -> jax.Array:
        further = found + (1 << (halvings - 1 - i)).astype(np.int32)
        return jnp.where(passes(further), further, found)

    if not guess.ndim:  # The guide is mostly right, and a lone draw has no others to wait for.
        halvings = jnp.where(passes(guess + 1), halvings, 0)
    halvings = batch_max(halvings)
    found = repeat(halvings, halve, guess)
    # Only the table of invalid parameters could point past its end.
    return jnp.minimum(found, outcomes - 1)
