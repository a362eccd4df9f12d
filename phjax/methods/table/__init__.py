"""A fitted and verified inverse cdf: the same few operations for every law.

A quantile function is smooth except near a few *anchors*: the two ends, and wherever the density
nearly vanishes. Around each anchor the cells shrink in step with the distance to it, which is how
floats are spaced. So the leading bits of that distance, as a float, are the number of the cell,
and its other bits are the position within: no search, and no logarithm.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from phjax.arrays import SHORT, gather
from phjax.methods.method import Cost, Method, refuse
from phjax.methods.table.fit import fit_table
from phjax.methods.table.layout import Table, cell_value
from phjax.models import Distribution, on_host
from phjax.streams import Words
from phjax.variates.batches import Batch


def take(model: Distribution) -> Distribution:
    reason = on_host(model, "method 'table'")._no_table()
    if reason:
        raise refuse("table", "a law with a density", model, f": {reason}")
    return model


def kernel(table: Table, batch: Batch) -> jax.Array:
    bits = batch.lanes().bits(0)
    side = _side_of(table.starts, bits)
    origin = Words(*(gather(word, side) for word in table.origins))
    distance = bits.minus(origin).complement_if(side & 1 == 1).to_float(batch.dtype)
    x = cell_value(table, gather(table.bases, side), distance + gather(table.offsets, side))
    return jnp.where(bits.at_least(_entry(table.starts, 0)), x, table.support[0])


def _entry(words: Words, index: Any) -> Words:
    return Words(
        *(word[index] if isinstance(index, int) else gather(word, index) for word in words)
    )


def _side_of(starts: Words, bits: Words) -> jax.Array:
    sides = len(starts.high)
    side = jnp.zeros(bits.high.shape, np.int32)
    if sides <= 8 * SHORT:
        for later in range(1, sides):
            side += bits.at_least(_entry(starts, later))
        return side
    for halving in range(1, sides.bit_length()):
        later_side = side + (sides >> halving)
        side = jnp.where(bits.at_least(_entry(starts, later_side)), later_side, side)
    return side


def cost(model: Distribution) -> Cost:
    return Cost(steps=0, uniforms=1, logs=0, worst_uniforms=1, worst_logs=0)


TABLE = Method("table", take, fit_table, kernel, cost, on_host=True, exact=False)
