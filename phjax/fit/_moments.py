"""Three moments by an acyclic law of the fewest phases.

Bobbio, Horvath and Telek ("Matching three moments with minimal acyclic phase type distributions")
show that two chains reach all that n acyclic phases can: an exponential stage and an Erlang of
order n - 1, in either order, the first of them skipped with some probability.
"""

import bisect
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from phjax._errors import Refusal
from phjax.fit._input import MAX_PHASES, ROUNDING, least_phases, vector
from phjax.models import Acyclic

# Of the third moment, for a mean of 1. It keeps the polynomial below within float64.
_MAX_THIRD = 1e60


class _Chain(NamedTuple):
    """With probability `p`, `head` stages of mean `head_mean`; then `tail` of `tail_mean`."""

    p: float
    head: int
    head_mean: float
    tail: int
    tail_mean: float

    def moments(self) -> np.ndarray:
        rising = np.arange(3)
        a1, a2, a3 = self.p * np.cumprod((self.head + rising) * self.head_mean)
        b1, b2, b3 = np.cumprod((self.tail + rising) * self.tail_mean)
        return np.array([a1 + b1, a2 + 2 * a1 * b1 + b2, a3 + 3 * a2 * b1 + 3 * a1 * b2 + b3])


def moments(moments: Any) -> Acyclic:
    """The acyclic law of fewest phases, with no atom at zero, that has these three raw moments.

    Args:
        moments: [E[X], E[X**2], E[X**3]], of shape (3,). It must have m1 > 0, m2 > m1**2 and
            m3 > m2**2 / m1; the number of phases grows without bound towards the last two.

    Returns:
        An `Acyclic` of at most 100,000 phases.

    Raises:
        ValueError: For moments that break a bound, which it names, or that lie so near one that
            they take more phases; and for m3 / m1**3 above 1e60.

    Example:
        >>> from phjax import fit
        >>> fit.moments([10, 125, 8400]).size
        6
    """
    m1, m2, m3 = _feasible(moments)
    target = np.array([1, m2 / m1 / m1, m3 / m1 / m1 / m1])
    if target[2] > _MAX_THIRD:
        raise Refusal(
            f"moments has m3 / m1**3 = {target[2]:.6g}, above the limit of {_MAX_THIRD:g}. "
            "Check that all three use the same unit of time."
        )
    if np.allclose(target, [1, 2, 6], rtol=ROUNDING, atol=0):
        return Acyclic([1.0], [1 / m1])
    low = high = max(2, least_phases(target[1] - 1 + ROUNDING))
    while not _match(target, high):
        if high == MAX_PHASES:
            raise Refusal(
                f"moments {[m1, m2, m3]} lie so near the bound m3 > m2**2 / m1 = {m2 / m1 * m2:.9g}"
                f" or m2 > m1**2 = {m1 * m1:.9g} that they take more than the limit of "
                f"{MAX_PHASES:,} phases. Match the first two with fit.mean_variance."
            )
        low, high = high + 1, min(2 * high, MAX_PHASES)
    size = bisect.bisect_left(range(high), True, low, key=lambda n: bool(_match(target, n)))
    return _canonical(_match(target, size)[0], m1)


def _canonical(chain: _Chain, unit: float) -> Acyclic:
    """The chain with its slowest stages first."""
    p, head, head_mean, tail, tail_mean = chain
    alpha = np.zeros(head + tail)
    if head_mean >= tail_mean:
        alpha[[0, head]] = p, 1 - p
    else:
        # A slow stage is a quick one, followed by the slow one again with probability 1 - ratio.
        ratio = head_mean / tail_mean
        again = (1 - p) * (1 - ratio) ** np.arange(head, -1, -1)
        alpha[: head + 1] = p + again[0], *(ratio * again[1:])
    means = np.repeat([head_mean, tail_mean], [head, tail])
    return Acyclic(alpha, np.sort(1 / (unit * means)))


def _feasible(moments: Any) -> list[float]:
    values = vector("moments", moments).tolist()
    if len(values) != 3:
        raise Refusal(
            f"moments has {len(values)} entries, but it must be [m1, m2, m3]. "
            "For two, use fit.mean_variance(m1, m2 - m1**2)."
        )
    m1, m2, m3 = values
    if m1 <= 0:
        raise Refusal(f"moments[0] is {m1}, which breaks the bound m1 > 0.")
    bounds = ("m2 > m1**2", m2, m1 * m1), ("m3 > m2**2 / m1", m3, m2 / m1 * m2)
    for at, (bound, value, least) in enumerate(bounds, start=1):
        if value <= least:
            raise Refusal(
                f"moments[{at}] is {value}, which breaks the bound {bound} = {least:.9g}. "
                "Give raw moments E[X**k], not the variance or the skewness."
            )
    return values


def _match(target: np.ndarray, size: int) -> list[_Chain]:
    """The chains of `size` phases that have the `target` moments."""
    chains = [_Chain(1.0, 1, 1 / size, size - 1, 1 / size)]  # an Erlang is a multiple root
    chains += [*_roots(target, 1, size - 1), *_roots(target, size - 1, 1)]
    return [c for c in chains if np.allclose(c.moments(), target, rtol=ROUNDING, atol=0)]


def _roots(target: np.ndarray, head: int, tail: int) -> Iterator[_Chain]:
    """Candidates, by the part t of the mean that the head carries.

    Taking the tail's cumulants from the target leaves the head's moments (t, second, third), and
    those of an Erlang with an atom satisfy (head + 1) t third = (head + 2) second**2.
    """
    _, m2, m3 = target
    t = Polynomial([0, 1])
    excess = m2 - 1 - 1 / tail
    # An excess that is only rounding would be matched by an absurdly rare and slow head.
    variance = (excess if abs(excess) > ROUNDING / 100 else 0) + t * (2 - t) / tail
    second = variance + t**2
    third = m3 - 3 * m2 + 2 - 2 * (1 - t) ** 3 / tail**2 + 3 * variance * t + t**3
    condition = (head + 1) * t * third - (head + 2) * second**2
    slope = condition.deriv()
    for root in condition.roots().real:
        for _ in range(8):  # eigenvalues leave a small root with few correct digits
            polished = root - condition(root) / (slope(root) or np.inf)
            if not abs(condition(polished)) < abs(condition(root)):
                break
            root = polished
        if 0 < root < 1 and second(root) > 0:
            head_mean = max(second(root) / root / (head + 1), root / head)
            yield _Chain(min(1, root / head / head_mean), head, head_mean, tail, (1 - root) / tail)
