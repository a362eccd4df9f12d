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
from phjax.methods.table.layout import Table, cell_value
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
    bits = batch.lanes().bits(0)
    anchor, origin = _nearest_anchor(table, bits)
    above = bits.at_least(origin) & (anchor < len(table.borders.high))
    side = 2 * anchor + above
    distance = bits.minus(origin).complement_if(~above).to_float(batch.dtype)
    distance = jnp.where(side == 0, 0, distance) + gather(table.offsets, side)
    x = cell_value(table, gather(table.bases, side), distance)
    return jnp.where(side == 0, table.support[0], x)


def _nearest_anchor(table: Table, bits: Words) -> tuple[jax.Array, Words]:
    # A run of selects beats a bisection, whose gathers each cost as much as ten of them.
    found: tuple[Array, ...] = (np.int32(0), *(word[0] for word in table.origins))
    for anchor in range(1, len(table.origins.high)):
        reached = bits.at_least(Words(*(word[anchor - 1] for word in table.borders)))
        this = (np.int32(anchor), *(word[anchor] for word in table.origins))
        found = tuple(jnp.where(reached, new, old) for new, old in zip(this, found, strict=True))
    return found[0], Words(*found[1:])


def cost(model: Distribution) -> Cost:
    return Cost(steps=0, uniforms=1, logs=0, worst_uniforms=1, worst_logs=0)


TABLE = Method("table", take, fit_table, kernel, cost, on_host=True, exact=False)
