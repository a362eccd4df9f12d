"""Fit a polynomial to each cell of a table, and check it against the cdf."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from phjax._arrays import abs
from phjax._errors import Unsupported
from phjax._streams import Words
from phjax.methods.table._anchors import Anchor, find_anchors, pdf_and_tails, tail_weight
from phjax.methods.table._layout import LEAST_CELL_BITS, RANGE, Place, Table, cell_value
from phjax.models._form import Law

VERIFIED_TAIL = 1e-15
MOST_CELLS = 2**18
_MOST_CELL_BITS = 9
# A sample may be this many float spacings from an x that meets the tolerance.
_ROUNDINGS = 2


class Precision(NamedTuple):
    degree: int
    tolerance: float


# In float64 half of the promised 1e-10: the checks fall near the worst points, not on them.
_PRECISIONS = {"float32": Precision(3, 2 * 2.0**-23), "float64": Precision(5, 5e-11)}


class Side(NamedTuple):
    anchor: Anchor
    direction: int
    border: int
    origin: int
    floor: float  # the distance that stands for the anchor itself
    offset: float


class Cells(NamedTuple):
    """One row for each cell: where it lies, and the side that it belongs to."""

    left: np.ndarray
    width: np.ndarray
    base: np.ndarray
    floor: np.ndarray
    direction: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def levels(self, distance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        moved = self.direction * (distance - self.floor) * (1 / RANGE)
        return self.lower + moved, self.upper - moved

    def select(self, rows: np.ndarray) -> "Cells":
        return Cells(*(column[rows] for column in self))


def fit_table(law: Law, dtype: np.dtype) -> Table:
    """The coarsest table that meets the tolerance, or a refusal that says why none does."""
    try:
        with np.errstate(all="ignore"):
            return _refine(law, _sides(find_anchors(law)), dtype)
    except Unsupported as error:
        raise Unsupported(
            f"method 'table' cannot fit this law in {dtype}: {error}. "
            "Use phjax.prepare(model, exact=True)"
        ) from error


def _refine(law: Law, sides: list[Side], dtype: np.dtype) -> Table:
    reason = f"it needs more than {MOST_CELLS} cells"
    least = np.inf
    for cell_bits in range(LEAST_CELL_BITS, _MOST_CELL_BITS + 1):
        table, cells = _empty_table(law, sides, cell_bits, dtype)
        if len(cells.left) > MOST_CELLS:
            break
        table, excess, where = _fit(law, table, cells, dtype)
        if excess <= 1:
            return table
        reason = f"near x = {where:.6g} its error stays {excess:.3g} times the tolerance"
        if not excess < least / 2:
            break  # noise or a hidden jump, which finer cells do not mend
        least = excess
    raise Unsupported(reason)


def _sides(anchors: list[Anchor]) -> list[Side]:
    sides = []
    for below, above in pairwise(anchors):
        low, high = (math.ceil((2 * RANGE * end.level - 1) / 2) for end in (below, above))
        middle = (low + high) // 2
        for anchor, direction, origin in ((below, 1, low), (above, -1, high)):
            width = min(anchor.width, float(above.level - below.level) / 2) * RANGE
            floor = 2.0 ** math.floor(math.log2(width)) if width else 0.0
            first = 0.5 + direction * float(origin - RANGE * anchor.level)
            sides.append(Side(anchor, direction, middle, origin, floor, floor + first))
    return sides


def _empty_table(
    law: Law, sides: list[Side], cell_bits: int, dtype: np.dtype
) -> tuple[Table, Cells]:
    info = np.finfo(dtype)
    shift, whole = info.nmant - cell_bits, f"int{info.bits}"
    columns, bases, count = [], [], 0
    for side in sides:
        farthest = (side.offset + math.fabs(side.border - side.origin)) * (1 + 4 * float(info.eps))
        first, last = np.array([side.offset, farthest], dtype).view(whole) >> shift
        edges = (np.arange(first, last + 2, dtype=whole) << shift).view(dtype).astype(float)
        bases.append(count - int(first))
        count += len(edges) - 1
        level = side.anchor.level
        shared = (bases[-1], side.floor, side.direction, float(level), float(1 - level))
        columns.append(np.broadcast_arrays(edges[:-1], np.diff(edges), *shared))
    cells = Cells(*(np.concatenate(column)[:, None] for column in zip(*columns, strict=True)))

    # Repeating the last of many anchors up to a round count lets laws share a compiled kernel.
    needed = len(sides) // 2 + 1
    anchors = np.arange(needed if needed < 8 else needed + -needed % 4)
    below, above = np.clip([2 * anchors - 1, 2 * anchors], 0, len(sides) - 1)
    both = np.column_stack([below, above]).ravel()
    table = Table(
        _words([sides[i].border for i in below[1:]]),
        _words([sides[i].origin for i in below]),
        np.array([sides[i].offset for i in both], dtype),
        np.array(bases, np.int32)[both],
        np.array(shift, np.int32),
        (),
        law.limits(dtype),
        np.zeros(2, dtype),
    )
    return table, cells


def _fit(law: Law, table: Table, cells: Cells, dtype: np.dtype) -> tuple[Table, float, float]:
    """The filled table, its worst error as a multiple of what is allowed, and the x of that."""
    degree = _PRECISIONS[dtype.name].degree
    # Chebyshev points with both ends: neighbouring cells meet, and the errors peak in between.
    points = (1 - np.cos(np.linspace(0, np.pi, 2 * degree + 1))) / 2
    nodes, checks = points[::2], points[1::2]
    x = law.quantile(*cells.levels(cells.left + cells.width * nodes))
    coefficients = np.zeros((degree + 1, _padded(len(x))), dtype)
    rise = np.linalg.solve(np.vander(nodes, increasing=True), (x - x[:, :1]).T)
    coefficients[:, : len(x)] = np.vstack([x[:, 0], rise[1:]])
    table = table._replace(coefficients=tuple(coefficients))
    errors = _errors(law, table, cells, checks)

    # A cell that holds a jump is too narrow to matter, but a polynomial would overshoot in it.
    failed = np.flatnonzero(~(errors[0] <= 1).all(-1))
    if failed.size:
        curved = coefficients[:, failed]
        coefficients[1, failed], coefficients[2:, failed] = x[failed, -1] - x[failed, 0], 0
        straight = _errors(law, table, cells.select(failed), np.linspace(0.01, 0.99, degree))
        lower, upper = cells.select(failed).levels(cells.left[failed])
        unverified = np.minimum(lower, upper)[:, 0] < VERIFIED_TAIL / 2
        better = unverified | ~(straight[0].max(-1) > errors[0, failed].max(-1))
        errors[:, failed[better]] = straight[:, better]
        errors[:, failed[unverified]] = 0
        coefficients[:, failed[~better]] = curved[:, ~better]

    excess = np.nan_to_num(errors[0].max(-1), nan=np.inf)
    if not np.isfinite(coefficients).all():
        raise Unsupported(f"its quantiles are beyond {dtype}")
    # The kernel also rounds the distance, by up to 1.5 spacings.
    table.errors[:] = errors[1:].max((1, 2)) + np.array([0.75, 1.5]) * np.finfo(dtype).eps
    return table, excess.max(), float(x[np.argmax(excess), 0])


def _errors(law: Law, table: Table, cells: Cells, points: np.ndarray) -> np.ndarray:
    """At points within each cell, read as the kernel reads them: the error as a multiple of what
    is allowed, in probability, and relative to the tail."""
    dtype = table.offsets.dtype
    distance = (cells.left + cells.width * points).astype(dtype)
    x = np.asarray(cell_value(table, Place(cells.base, distance)), float)
    lower, upper = cells.levels(distance.astype(float))
    weight = tail_weight(law, lower, upper)
    allowed = _PRECISIONS[dtype.name].tolerance * weight

    def miss(x: np.ndarray, rows: np.ndarray) -> np.ndarray:
        _, cdf, sf = pdf_and_tails(law, np.clip(x[rows], *law.support()))
        return np.where((lower < upper)[rows], cdf - lower[rows], upper[rows] - sf)

    error = miss(x, np.isfinite(lower)).reshape(x.shape)
    excess = abs(error) / allowed
    over = excess > 1
    slack = _ROUNDINGS * np.spacing(abs(x).astype(dtype))
    excess[over] = np.sign(error[over]) * miss(x - np.sign(error) * slack, over) / allowed[over]
    verified = np.minimum(lower, upper) >= VERIFIED_TAIL
    # Next to a bound the floats run out long before the tail does.
    relative = abs(error) if law.support() == (0, np.inf) else excess * allowed
    return np.array([excess, abs(error), np.where(verified, relative / weight, 0)])


def _words(numbers: list[int]) -> Words:
    return Words(*np.array([divmod(number % RANGE, 2**32) for number in numbers], np.uint32).T)


def _padded(count: int) -> int:
    return 1 << (count - 1).bit_length()
