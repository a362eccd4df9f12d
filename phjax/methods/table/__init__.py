"""A fitted and verified inverse cdf: the same few operations for every law.

A quantile function is smooth except near a few *anchors*: the two ends, and wherever the density
nearly vanishes. Around each anchor the cells shrink in step with the distance to it, which is how
floats are spaced. So the leading bits of that distance, as a float, are the number of the cell,
and its other bits are the position within: no search, and no logarithm.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from phjax.arrays import Array, gather
from phjax.methods.method import Cost, Method, refuse
from phjax.methods.table.fit import fit_table
from phjax.methods.table.layout import Place, Table, cell_value
from phjax.models import Distribution, on_host
from phjax.streams import Words
from phjax.variates.batches import Batch, in_one_pass


def take(model: Distribution) -> Distribution:
    reason = on_host(model, "method 'table'")._no_table()
    if reason:
        raise refuse("table", "a law with a density", model, f": {reason}")
    return model


def kernel(table: Table, batch: Batch) -> jax.Array:
    return in_one_pass(batch, partial(_look_up, table))


def _look_up(table: Table, batch: Batch) -> jax.Array:
    locate = _from_nearer_end if len(table.origins.high) == 2 else _from_nearest_anchor
    return cell_value(table, locate(table, batch.lanes().bits(0), batch.dtype))


def _from_nearest_anchor(table: Table, bits: Words, dtype: np.dtype) -> Place:
    # A run of selects beats a bisection, whose gathers each cost as much as ten of them.
    found: tuple[Array, ...] = (np.int32(0), *_entry(table.origins, 0))
    for anchor in range(1, len(table.origins.high)):
        reached = bits.at_least(_entry(table.borders, anchor - 1))
        this = (np.int32(anchor), *_entry(table.origins, anchor))
        found = tuple(jnp.where(reached, new, old) for new, old in zip(this, found, strict=True))
    nearest, origin = found[0], Words(*found[1:])
    above = bits.at_least(origin) & (nearest < len(table.borders.high))
    side = 2 * nearest + above
    distance = jnp.where(side == 0, 0, bits.minus(origin).complement_if(~above).to_float(dtype))
    return Place(gather(table.bases, side), distance + gather(table.offsets, side), side == 0)


def _from_nearer_end(table: Table, bits: Words, dtype: np.dtype) -> Place:
    """The same where the ends are the only anchors, as in most laws, in fewer operations."""
    border, bottom = _entry(table.borders, 0), _entry(table.origins, 0)
    if dtype == np.float64:
        whole, middle, least = (words.joined() for words in (bits, border, bottom))
        upper, on_atom = whole >= middle, whole < least
        distance = jnp.where(upper, ~whole, jnp.maximum(whole, least) - least).astype(dtype)
    else:
        upper, on_atom = bits.at_least(border), ~bits.at_least(bottom)
        pairs = zip(bits, bits.minus(bottom), strict=True)
        nearer = Words(*(jnp.where(upper, ~word, rise) for word, rise in pairs))
        distance = jnp.where(on_atom, 0, nearer.to_float(dtype))
    base, offset = (jnp.where(upper, part[2], part[1]) for part in (table.bases, table.offsets))
    return Place(base, distance + offset, on_atom)


def _entry(words: Words, index: int) -> Words:
    return Words(words.high[index], words.low[index])


def cost(model: Distribution) -> Cost:
    return Cost(steps=0, uniforms=1, logs=0, worst_uniforms=1, worst_logs=0)


TABLE = Method("table", take, fit_table, kernel, cost, on_host=True, exact=False)
