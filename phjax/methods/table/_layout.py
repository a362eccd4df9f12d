"""How a table is laid out, and how one of its cells is read."""

from typing import NamedTuple

import numpy as np

from phjax._arrays import Array, gather, namespace, stored
from phjax._streams import Words
from phjax.linalg._floats import horner

# A uniform is (bits + 1/2) / RANGE, and distances are in units of 1 / RANGE.
RANGE = 2**64
# Each doubling of the distance has at least 2**LEAST_CELL_BITS cells.
LEAST_CELL_BITS = 4


class Table(NamedTuple):
    """Side 2a runs down from anchor a, and side 2a + 1 up from it. Side 0 is the atom."""

    borders: Words  # halfway between neighbouring anchors
    origins: Words  # the first bits above each anchor
    offsets: Array  # added to the distance on each side; the cells stop shrinking below it
    bases: Array  # turns the leading bits of a distance into a row of `coefficients`
    shift: Array  # how many bits of a distance lie within its cell
    coefficients: tuple[Array, ...]  # one flat array for each power
    support: Array
    errors: Array  # the largest found: in probability, and relative to the nearer tail


class Place(NamedTuple):
    """Where a uniform falls."""

    base: Array  # of its side
    distance: Array  # from the anchor, with the offset of its side
    on_atom: Array | bool = False


def cell_value(table: Table, place: Place) -> Array:
    bits = place.distance.view(f"uint{8 * place.distance.dtype.itemsize}")
    cell = place.base + (bits >> table.shift.astype(bits.dtype)).astype(np.int32)
    return _polynomial(table, cell, bits, place.on_atom)


def cell_value_in_passes(table: Table, place: Place) -> Array:
    """The same for many places: one pass finds their cells, and the next one reads them."""
    info, cells = np.finfo(place.distance.dtype), len(table.coefficients[0])
    bits = place.distance.view(f"uint{info.bits}")
    shift = table.shift.astype(bits.dtype)
    if cells > 2 ** (info.bits - info.nmant + LEAST_CELL_BITS):
        cell = stored(place.base + (bits >> shift).astype(np.int32))
        return _polynomial(table, cell, bits, place.on_atom)
    # One word holds the cell and the position within. No distance reaches the end of the last cell.
    atom = np.array(np.iinfo(bits.dtype).max, bits.dtype)
    word = bits + (place.base.astype(bits.dtype) << shift)
    word = stored(namespace(word).where(place.on_atom, atom, word))
    # The number of cells is a power of two, and the mask spares each gather a check of its bounds.
    return _polynomial(table, (word >> shift).astype(np.int32) & (cells - 1), word, word == atom)


def _polynomial(table: Table, cell: Array, bits: Array, on_atom: Array | bool) -> Array:
    """At the position that the last `table.shift` of `bits` give."""
    xp, info = namespace(bits), np.finfo(table.offsets.dtype)
    # The bits within the cell become the fraction of a float in [1, 2).
    fraction = (bits << (info.nmant - table.shift).astype(bits.dtype)) & (2**info.nmant - 1)
    within = (fraction | np.ones((), info.dtype).view(bits.dtype)).view(info.dtype) - 1
    x = horner([gather(power, cell) for power in table.coefficients], within)
    # Selects are quicker than `clip`, which must look for NaN.
    low, high = table.support
    return xp.where(on_atom | (x < low), low, xp.where(x > high, high, x))
