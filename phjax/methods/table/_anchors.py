"""Find where a quantile function turns sharply: gaps between peaks, and dips of the density."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from phjax._errors import Unsupported
from phjax.models._form import Law

MOST_ANCHORS = 256
# A turn narrower than this share of the tail hides within the tolerance.
_FINEST = 2.0**-34
_DEEPEST = 2.0**-56
# The grid is refined until the log density changes by less than this over each half interval.
_SMOOTH = 0.15
# A turn needs its own anchor when the nearest is this many of its widths away.
_REACH = 3.0
_MOST_POINTS = 200_000
_FEW_ANCHORS = 8


class Anchor(NamedTuple):
    level: Fraction  # the cdf there; exact, so that levels near 1 keep their digits
    width: float  # in probability: over this distance the quantile function is smooth


def tail_weight(law: Law, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """What errors are relative to: the nearer tail, or near zero the noise of a signed cdf."""
    return np.minimum(np.maximum(lower, min(1e-4 * law.cancellation(), 0.5)), upper)


def pdf_and_tails(law: Law, x: np.ndarray) -> np.ndarray:
    return np.array([part.value() for part in law.values(x)])


def find_anchors(law: Law) -> list[Anchor]:
    """In order, both ends included. The first sits on top of any atom."""
    anchors = _anchors(law, 0)
    # Among many peaks, an interval of the grid can span a whole one and still look smooth.
    return _anchors(law, 16 * len(anchors)) if len(anchors) > _FEW_ANCHORS else anchors


def _anchors(law: Law, even_levels: int) -> list[Anchor]:
    _, atom, mass = pdf_and_tails(law, np.array([law.support()[0]], float))[:, 0]
    if not mass > _DEEPEST:
        raise Unsupported("nearly all of its probability is at zero")
    lower, upper, widths = _turns(law, atom, mass, even_levels)
    anchors = [Anchor(_level(atom, mass), _FINEST * min(atom, mass)), Anchor(Fraction(1), 0.0)]
    distance = np.minimum(_apart(lower, upper, atom, mass), upper)
    while (unserved := distance > _REACH * widths).any():
        if len(anchors) == MOST_ANCHORS:
            raise Unsupported(f"its density has more than {MOST_ANCHORS - 2} gaps or sharp dips")
        at = np.argmin(np.where(unserved, widths, np.inf))
        anchors.append(Anchor(_level(lower[at], upper[at]), widths[at]))
        distance = np.minimum(distance, _apart(lower, upper, lower[at], upper[at]))
    return sorted(anchors)


def _level(lower: float, upper: float) -> Fraction:
    return Fraction(lower) if lower < upper else 1 - Fraction(upper)


def _apart(lower: np.ndarray, upper: np.ndarray, to_lower: float, to_upper: float) -> np.ndarray:
    return np.where(lower < upper, abs(lower - to_lower), abs(upper - to_upper))


def _turns(law: Law, atom: float, mass: float, even_levels: int) -> tuple[np.ndarray, ...]:
    """At the middle of each interval of a fine grid: the cdf, the sf, and the width of the turn.

    That width is the probability over which the density changes by a factor of e.
    """
    tails = mass * np.append(2.0 ** -np.arange(1, 58, 0.2), np.linspace(0, 0.5, even_levels)[1:-1])
    x = law.quantile(np.append(atom + tails, 1 - tails), np.append(mass - tails, tails))
    x = np.unique(x[np.isfinite(x)])
    values = pdf_and_tails(law, x)
    while True:
        pdf, cdf, sf = values
        lower, upper = (cdf[1:] + cdf[:-1]) / 2, (sf[1:] + sf[:-1]) / 2
        inside = np.where(lower < upper, np.diff(cdf), -np.diff(sf))
        finest = _FINEST * tail_weight(law, lower, upper)
        log_mean = np.log(inside / np.diff(x))
        change = abs(np.log(pdf[1:]) - log_mean) + abs(np.log(pdf[:-1]) - log_mean)
        # Near a bound the floats themselves run out.
        resolved = (np.diff(x) > 1e-11 * abs(x[1:])) & (np.minimum(lower, upper) > _DEEPEST)
        rough = resolved & (inside > finest / 4) & ~(change < 2 * _SMOOTH)
        if not rough.any() or len(x) > _MOST_POINTS:
            widths = np.fmax(inside / change, finest)
            return lower[resolved], upper[resolved], widths[resolved]
        left, right = x[:-1][rough], x[1:][rough]
        far = (left > 0) & (right > 4 * left)
        middle = np.where(far, np.sqrt(left) * np.sqrt(right), (left + right) / 2)
        at = np.flatnonzero(rough) + 1
        x, values = np.insert(x, at, middle), np.insert(values, at, pdf_and_tails(law, middle), 1)
