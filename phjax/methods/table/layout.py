"""How a table is laid out, and how one of its cells is read."""

from typing import NamedTuple

import numpy as np

from phjax.arrays import Array, gather, namespace
from phjax.linalg.floats import horner, power_of_two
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


def cell_value(table: Table, base: Array, distance: Array) -> Array:
    xp = namespace(distance)
    bits = distance.view(f"int{np.finfo(distance.dtype).bits}")
    shift = table.shift.astype(bits.dtype)
    leading = bits >> shift
    within = (bits - (leading << shift)).astype(distance.dtype)
    within *= power_of_two(-table.shift.astype(distance.dtype))
    cell = base + leading.astype(np.int32)
    x = horner([gather(power, cell) for power in table.coefficients], within)
    return xp.clip(x, table.support[0], table.support[1])
