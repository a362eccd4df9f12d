"""The search among acyclic laws, in the canonical form CF-1: one chain, entered anywhere."""

from collections.abc import Callable, Iterator

import numpy as np

from phjax.fit._climb import Summit
from phjax.fit._em import Mixture
from phjax.fit._types import Floats, Progress

# Loosens flows by a share, and improves them for so many evaluations or to a tolerance.
Climber = Callable[[Floats, float, int, float], Summit]

# Each heat of a race: how many chains enter it, their evaluations, and how far they are loosened.
_HEATS = ((None, 20, 0.05), (4, 50, 1e-3), (2, 200, 1e-3))
_NEIGHBOURS, _STALLS = 12, 6


def chain(alpha: Floats, rates: Floats) -> Floats:
    """The flows of a chain. No entry is quite unused, so that the climb may open any."""
    flows = np.diag(rates, 1)
    flows[-1, :-1] = alpha / alpha.sum() + 1e-100
    return flows


def canonical(flows: Floats) -> tuple[Floats, Floats]:
    """`alpha` and `rates` of the same law with ascending rates (Cumani).

    A slow stage is a quick one, followed with probability 1 - slow / quick by a slow one. That lets
    two neighbours change places.
    """
    alpha, rates = (flows[-1, :-1] / flows[-1].sum()).tolist(), flows.diagonal(1).tolist()
    for new in range(1, len(rates)):
        for i in range(new, 0, -1):
            if rates[i - 1] <= rates[i]:
                break
            ratio = rates[i] / rates[i - 1]
            alpha[i - 1], alpha[i] = alpha[i - 1] + alpha[i] * (1 - ratio), alpha[i] * ratio
            rates[i - 1], rates[i] = rates[i], rates[i - 1]
    return np.array(alpha), np.array(rates)


def of_mixture(mixture: Mixture) -> Floats:
    """The same law in CF-1.

    Clocks of its rates, the quickest first, drive the branches as in uniformisation, and each
    empties one more phase. What is absorbed at the k-th enters the chain k phases before its end.
    """
    orders, log_probs, log_means = mixture
    leaving, ends = np.repeat(orders / np.exp(log_means), orders), np.cumsum(orders)
    rates, alpha, inside = np.sort(leaving), np.zeros(ends[-1]), np.zeros(ends[-1])
    inside[ends - orders] = np.exp(log_probs)
    for phase in reversed(range(len(rates))):
        moved = inside * np.minimum(leaving / rates[phase], 1)
        inside -= moved
        alpha[phase], moved[ends - 1] = moved[ends - 1].sum(), 0
        inside += np.roll(moved, 1)
    return chain(alpha, rates)


def loosened(flows: Floats, share: float) -> Floats:
    """The same law in CF-1, with a `share` of each entry's chance passed on to the others.

    A chance of zero is a stationary point for the climb, whether or not it is the best.
    """
    alpha, rates = canonical(flows)
    slower = np.cumsum(alpha)  # A rare, slow start must stay rare.
    return chain(alpha + share * np.maximum(slower, alpha[alpha > 1e-9][0]) / len(alpha), rates)


def _neighbours(flows: Floats, random: np.random.RandomState) -> Iterator[Floats]:
    """Chains in which a phase has moved beside another, and chains with shaken rates."""
    alpha, rates = canonical(flows)
    size = len(alpha)
    for number in range(min(_NEIGHBOURS, 3 * size - 3)):
        if number % 4 == 3:
            moved = alpha, rates * np.exp(random.normal(0, 0.5, size))
        else:
            moved = alpha, rates
            for _ in range(1 + (number % 4 == 2)):
                moved = _relocated(*moved, random)
        yield chain(*moved)


def _relocated(
    alpha: Floats, rates: Floats, random: np.random.RandomState
) -> tuple[Floats, Floats]:
    size = len(alpha)
    logs = np.log(rates)
    gone = random.randint(size)
    alpha = alpha.copy()
    alpha[gone + 1 if gone + 1 < size else gone - 1] += alpha[gone]
    alpha, rates = np.delete(alpha, gone), np.delete(rates, gone)
    if random.rand() < 0.5:
        rate = rates[random.randint(size - 1)] * 1.01
    else:
        rate = np.exp(random.uniform(logs.min() - 1, logs.max() + 1))
    place = int(np.searchsorted(rates, rate))
    twin = min(place, size - 2)
    moved = alpha[twin] * random.choice([0.02, 0.5, 0.98])
    alpha[twin] -= moved
    return np.insert(alpha, place, moved), np.insert(rates, place, rate)


def search(
    climber: Climber, starts: list[Floats], evaluations: float, tolerance: float, report: Progress
) -> tuple[Summit, int]:
    """Race the starts, then the winner's neighbours, until `evaluations` or the gains run out.

    Returns the best chain, and the number of those tried.
    """
    random = np.random.RandomState(0)  # whose stream NumPy never changes
    best, tried, stalls = Summit(-np.inf, starts[0], False, 0), 0, 0
    while evaluations > 0 and stalls < min(_STALLS, len(best.point) - 1):
        tried += len(starts)
        for entrants, allowed, looseness in _HEATS:
            summits = [climber(start, looseness, allowed, tolerance) for start in starts[:entrants]]
            summits.sort(key=lambda summit: -summit.score)
            evaluations -= sum(summit.evaluations for summit in summits)
            starts = [summit.point for summit in summits]
        stalls = 0 if summits[0].score > best.score + 100 * tolerance else stalls + 1
        best = max(best, summits[0], key=lambda summit: summit.score)
        report(tried, best.score)
        if len(best.point) == 2:
            return best, tried
        starts = list(_neighbours(best.point, random))
    return best._replace(converged=stalls > 0), tried


def allowance(size: int) -> float:
    """The work that a search may take, in the units of `Objective.cost`."""
    return 2.5e6 * max(1, size / 12)
