"""A fitted and verified inverse cdf: the same few operations for every law.

A quantile function is smooth except near a few *anchors*: the two ends, and wherever the density
nearly vanishes. Around each anchor the cells shrink in step with the distance to it, which is how
floats are spaced. So the leading bits of that distance, as a float, are the number of the cell,
and its other bits are the position within: no search, and no logarithm.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from phjax._arrays import SHORT, gather, stored
from phjax._errors import Unsupported
from phjax._xla import FEW_LANES
from phjax.methods._method import Cost, LawMethod, always
from phjax.methods.table._fit import fit_table
from phjax.methods.table._layout import Place, Table, cell_value, cell_value_in_passes
from phjax.models import Distribution
from phjax.models._form import Law
from phjax.models._lowering import host_form
from phjax.variates._batches import Batch, in_passes


def _with_density(model: Distribution) -> Distribution:
    if reason := host_form(model).why_no_table():
        raise Unsupported(reason)
    return model


def kernel(table: Table, batch: Batch) -> jax.Array:
    return in_passes(batch, partial(_look_up, table))


def _look_up(table: Table, batch: Batch) -> jax.Array:
    locate = _from_nearer_end if len(table.origins.high) == 2 else _from_nearest_anchor
    integers: list[Any] = [batch.lanes().bits(0).stored(), table.borders, table.origins]
    if batch.dtype == np.float64:
        integers = [words.joined() for words in integers]
    read = cell_value if batch.count < FEW_LANES else cell_value_in_passes
    return jnp.asarray(read(table, locate(table, *integers)))


def _from_nearest_anchor(table: Table, bits: Any, borders: Any, origins: Any) -> Place:
    # A run of selects beats a bisection, whose gathers each cost as much as ten of them.
    last = len(table.borders.high)
    found = np.int32(0), _entry(origins, 0)
    for anchor in range(1, last + 1):
        reached = bits.at_least(_entry(borders, anchor - 1))
        found = _select(reached, (np.int32(anchor), _entry(origins, anchor)), found)
    nearest, origin = found
    above = bits.at_least(origin) & (nearest < last)
    side = 2 * nearest + above
    if len(table.offsets) > SHORT:
        side = stored(side)
    distance = bits.minus(origin).complement_if(~above).to_float(table.offsets.dtype)
    distance = jnp.where(side == 0, 0, distance) + gather(table.offsets, side)
    return Place(gather(table.bases, side), distance, side == 0)


def _from_nearer_end(table: Table, bits: Any, borders: Any, origins: Any) -> Place:
    """The same where the ends are the only anchors, as in most laws, in fewer operations."""
    upper, on_atom = bits.at_least(_entry(borders, 0)), ~bits.at_least(_entry(origins, 0))
    nearer = _select(upper, jax.tree.map(jnp.invert, bits), bits.minus(_entry(origins, 0)))
    distance = jnp.where(on_atom, 0, nearer.to_float(table.offsets.dtype))
    base, offset = (jnp.where(upper, part[2], part[1]) for part in (table.bases, table.offsets))
    return Place(base, distance + offset, on_atom)


def _entry(integers: Any, index: int) -> Any:
    return jax.tree.map(lambda part: part[index], integers)


def _select(condition: jax.Array, chosen: Any, other: Any) -> Any:
    return jax.tree.map(partial(jnp.where, condition), chosen, other)


def cost(law: Law) -> Cost:
    return Cost(steps=0, uniforms=1, logs=0, worst_uniforms=1, worst_logs=0)


TABLE = LawMethod(
    "table",
    "a law with a density",
    (),
    fit_table,
    kernel,
    _with_density,
    on_host=always,
    cost=cost,
    exact=False,
)
