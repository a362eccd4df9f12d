"""Quasi-Newton ascent over the rates of a Markov chain, within a budget."""

import warnings
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from scipy import optimize

from phjax.fit._types import Floats

# A search has converged once this many iterations together gain less than its tolerance.
_PATIENCE = 12
_LEAST_VISITS = 1e-3


class BudgetWarning(RuntimeWarning):
    """A fit stopped at its limit of work while it was still improving."""


def warn_of_budget(name: str) -> None:
    """Called by the public function `name` itself, so that the warning names its caller."""
    warnings.warn(
        f"fit.{name} stopped at its budget before it converged. The result is the best model "
        "found; fewer phases converge sooner.",
        BudgetWarning,
        stacklevel=3,
    )


class Objective(Protocol):
    """A score of `flows`, whose row i holds the rates of the ways to leave phase i."""

    cost: float  # of one call, in rough microseconds; it depends on the problem's shape alone
    rate_range: tuple[float, float]

    def __call__(self, flows: Floats) -> tuple[float, Floats]:
        """The score, and its derivative."""

    def visits(self, flows: Floats) -> Floats:
        """How often an observation uses each row."""


class Summit(NamedTuple):
    score: float
    point: Floats
    converged: bool
    evaluations: int


def ascend(
    function: Callable[[Floats], tuple[float, Floats]],
    start: Floats,
    evaluations: int,
    tolerance: float,
) -> Summit:
    """L-BFGS on a function that returns its gradient too. It never ends below its start."""
    best, point, used = -np.inf, start, 0
    history: list[float] = []

    def loss(at: Floats) -> tuple[float, Floats]:
        nonlocal best, point, used
        used += 1
        with np.errstate(all="ignore"):
            score, slope = function(at)
        if not np.isfinite(score + slope.sum()):
            # The line search retreats from a poor value, but gives up at an infinite one.
            return 10 + abs(best) if best > -np.inf else 0.0, np.zeros_like(at)
        if score > best:
            best, point = score, at.copy()
        return -score, -slope

    def stop_if_level(_: Floats) -> None:
        history.append(best)
        if len(history) > _PATIENCE and best - history[-1 - _PATIENCE] < tolerance:
            raise StopIteration

    flat = min(tolerance, 1e-9)
    options = {"maxfun": evaluations, "maxiter": evaluations, "maxcor": 30, "ftol": 0, "gtol": flat}
    optimize.minimize(
        loss, start, jac=True, method="L-BFGS-B", callback=stop_if_level, options=options
    )
    return Summit(best, point, used < evaluations, used)


def climb(objective: Objective, flows: Floats, evaluations: int, tolerance: float) -> Summit:
    """Improve `flows`; its zeros stay zero.

    The variables are the logarithm of each row's sum and the square roots of its shares, times the
    root of its visits. Were the phases observed, the log-likelihood would have unit curvature in
    them, so the first step is about that of EM. A share can also reach zero, and leave it again.
    """
    size, (rows, columns) = len(flows), np.nonzero(flows)
    rates = flows.sum(1)
    scales = np.sqrt(np.maximum(objective.visits(flows), _LEAST_VISITS))
    low, high = np.log(objective.rate_range)

    def unpack(point: Floats) -> tuple[Floats, Floats, Floats]:
        rates = np.exp(np.minimum(np.maximum(point[:size] / scales, low), high))
        squares = point[size:] ** 2 + 1e-200
        factors = (rates / np.bincount(rows, squares))[rows]
        moved = np.zeros(flows.shape)
        moved[rows, columns] = squares * factors
        return moved, rates, factors

    def function(point: Floats) -> tuple[float, Floats]:
        moved, rates, factors = unpack(point)
        score, slopes = objective(moved)
        by_row = (slopes * moved).sum(1)
        by_root = 2 * point[size:] * factors * (slopes[rows, columns] - (by_row / rates)[rows])
        free = (point[:size] > low * scales) & (point[:size] < high * scales)
        return score, np.concatenate([by_row * free / scales, by_root])

    roots = 2 * scales[rows] * np.sqrt(flows[rows, columns] / rates[rows])
    log_rates = np.clip(np.log(rates), low + 1e-9, high - 1e-9)
    summit = ascend(function, np.concatenate([log_rates * scales, roots]), evaluations, tolerance)
    return summit._replace(point=unpack(summit.point)[0])


def evened(rates: Floats) -> Floats:
    """With rates that differ only by the climb's tolerance made equal.

    Formulas that divide by their difference, as SciPy's `expm` does, would lose their digits.
    """
    rank = np.argsort(rates)
    runs = np.cumsum(np.diff(np.log(rates[rank]), prepend=np.log(rates.min())) > 1e-5)
    return (np.bincount(runs) / np.bincount(runs, 1 / rates[rank]))[runs[np.argsort(rank)]]
