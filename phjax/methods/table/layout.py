"""How a table is laid out, and how one of its cells is read."""

from typing import NamedTuple

import numpy as np

from phjax.arrays import Array, gather, namespace
from phjax.linalg.floats import horner
from phjax.streams import Words

# A uniform is (bits + 1/2) / RANGE, and distances are in units of 1 / RANGE.
RANGE = 2**64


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
    on_atom: Array = False


def cell_value(table: Table, place: Place) -> Array:
    xp, info = namespace(place), np.finfo(place.distance.dtype)
    bits = place.distance.view(f"int{info.bits}")
    shift = table.shift.astype(bits.dtype)
    cell = place.base + (bits >> shift).astype(np.int32)
    # The bits within the cell become the fraction of a float in [1, 2).
    fraction = (bits << (info.nmant - shift)) & (2**info.nmant - 1)
    within = (fraction | np.ones((), info.dtype).view(bits.dtype)).view(info.dtype) - 1
    x = horner([gather(power, cell) for power in table.coefficients], within)
    # Selects are quicker than `clip`, which must look for NaN.
    low, high = table.support
    return xp.where(place.on_atom | (x < low), low, xp.where(x > high, high, x))
