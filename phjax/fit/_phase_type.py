"""Maximum likelihood for an acyclic, Coxian or general phase-type law."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from phjax.fit import _acyclic
from phjax.fit._acyclic import canonical, loosened, of_mixture
from phjax.fit._climb import Summit, climb, evened, warn_of_budget
from phjax.fit._input import one_of, phases_of, reporter
from phjax.fit._likelihood import Likelihood
from phjax.fit._observations import Spans, observe, warn_of_wild_mean
from phjax.fit._search import search_spans
from phjax.fit._threads import one_thread
from phjax.fit._types import Floats, Progress
from phjax.models import Acyclic, Coxian, PhaseType

MAX_SIZE = 200
_ROUGH, _CLOSE = 1e-6, 3e-8  # tolerances, in mean log-likelihood
# A cycle must be worth this much. It is then no artefact of the grid.
_WORTH_A_CYCLE = 1e-6


def phase_type(
    data: ArrayLike,
    size: int,
    *,
    censored: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    entry: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    form: str = "acyclic",
    progress: Progress | None = None,
) -> Acyclic | Coxian | PhaseType:
    """Fit a phase-type law to measured times by maximum likelihood.

    The search starts from the result of `hyper_erlang`, so it is never worse. It is deterministic
    and does not depend on the unit of time. The order of the data is ignored; `arrival_process`
    keeps it. A search that stops at its budget gives a RuntimeWarning.

    The data say nothing of the law beyond the last censored time or below the least `entry`. So
    its mean may be far off; above 100 times the largest time it gives a RuntimeWarning.

    Args:
        data: The times, of shape (n,). Zeros become an atom at zero; durations count in seconds.
        size: The number of phases, up to 200.
        censored: True where a time is only a lower bound. This and the next three have shape (n,),
            or are one value for all.
        upper: In place of `censored`: a time lies above `data` and at or below `upper`. Equal ends
            are exact, `inf` is right-censored, and a `data` of 0 is left-censored.
        entry: What a time had to exceed to be seen at all.
        weights: How often each observation occurred. They need not be whole.
        form: "acyclic" and "coxian" are two ways to write the same law. "general" allows cycles.
        progress: Called after each round with the number of candidates so far and, closely, the
            best mean log-likelihood. A zero counts as log(atom).

    Returns:
        An `Acyclic`, a `Coxian` or a `PhaseType`.

    Raises:
        ValueError: For a negative or missing time, and for data that do not determine a law: all
            censored, or of one distinct value.

    Example:
        >>> from phjax import fit
        >>> law = fit.phase_type([1, 2, 5], 1, censored=[False, False, True])
        >>> round(float(law.mean()), 4)
        4.0
    """
    size = phases_of(size, MAX_SIZE, "fit.hyper_erlang takes up to 1000.")
    one_of("form", form, "acyclic", "coxian", "general")
    report = reporter(progress)
    seen = observe(data, censored, upper, entry, weights)
    with one_thread():
        summit = likeliest(
            seen.spans, size, form == "general", lambda n, x: report(n, seen.log_likelihood(x))
        )
    if not summit.converged:
        warn_of_budget("phase_type")
    warn_of_wild_mean(_mean(summit.point), seen.unit)
    return law_of(summit.point, form, seen.atom, seen.unit)


def _mean(flows: Floats) -> float:
    rates = flows.sum(1)
    jumps = flows[:, :-1] / rates[:, None]
    return float(jumps[-1] @ np.linalg.solve(np.eye(len(rates) - 1) - jumps[:-1], 1 / rates[:-1]))


def law_of(flows: Floats, form: str, atom: float, unit: float) -> Acyclic | Coxian | PhaseType:
    if form == "general":
        rates, chances = flows.sum(1), flows / flows.sum(1, keepdims=True)
        A = (chances[:-1, :-1] - np.eye(len(rates) - 1)) * evened(rates[:-1])[:, None]
        return PhaseType(chances[-1, :-1] * (1 - atom), A / unit)
    alpha, rates = canonical(flows)
    alpha, rates = alpha / alpha.sum(), evened(rates) / unit
    if form == "acyclic":
        return Acyclic(alpha * (1 - atom), rates)
    # Read backwards, CF-1 is a Coxian chain.
    return Coxian(np.append(atom, (alpha / np.cumsum(alpha))[:0:-1]), rates[::-1])


def likeliest(spans: Spans, size: int, cyclic: bool, report: Progress) -> Summit:
    """The best flows found: on a coarse grid, and then from there on a fine one."""
    found = search_spans(spans, size, report)
    starts = [of_mixture(mixture) for mixture in found.mixtures]
    many_widths = np.count_nonzero(np.isfinite(spans.width) & (spans.width > 0)) > 2000
    coarse = Likelihood(spans, size, 4 if size <= 32 else 5)
    fine = Likelihood(spans, size, 6 if many_widths else 8 if size <= 32 else 7)
    first, work = Summit(fine(starts[0])[0], starts[0], True, 1), _acyclic.allowance(size)
    rough, close, cycle = (spans.information() * x for x in (_ROUGH, _CLOSE, _WORTH_A_CYCLE))

    def climber(flows: Floats, looseness: float, evaluations: int, tolerance: float) -> Summit:
        return climb(coarse, loosened(flows, looseness), evaluations, tolerance)

    def polished(flows: Floats, rival: Summit, margin: float) -> Summit:
        flows = climb(coarse, flows, int(work / coarse.cost / 2), close).point
        summit = climb(fine, flows, max(int(2 * work / fine.cost), 100), close)
        return summit if summit.score > rival.score + margin else rival

    def tell(tried: int, score: float) -> None:
        report(found.tried + tried, max(score, first.score))

    searched, tried = _acyclic.search(climber, starts, work / coarse.cost, rough, tell)
    best = polished(loosened(searched.point, 1e-6), first, 0)
    if cyclic and size > 2:  # Every law of two phases is acyclic.
        report(found.tried + tried, best.score)
        starts = list(_with_cycles(best.point))
        tried += len(starts)
        for entrants, share in (None, 0.02), (4, 0.04), (2, 0.08):
            evaluations = int(share * work / coarse.cost / 2) + 10
            summits = [climb(coarse, start, evaluations, rough) for start in starts[:entrants]]
            starts = [summit.point for summit in sorted(summits, key=lambda s: -s.score)]
        best = polished(starts[0], best, cycle)
    report(found.tried + tried, best.score)
    return best._replace(converged=best.converged and searched.converged)


def _with_cycles(flows: Floats) -> Iterator[Floats]:
    """The chain with every other move opened: a little or much, evenly or around one loop."""
    size, random = len(flows) - 1, np.random.RandomState(0)
    flows = loosened(flows, 0.01)
    rates = flows.sum(1)
    # A quick phase that fed a slow one freely would add a long tail.
    allowed = np.minimum(rates / rates[:, None], 1) * (1 - np.eye(size + 1))
    allowed[:-1, -1], allowed[-1, :-1] = 0.1, flows[-1, :-1]
    for share in 0.003, 0.03, 0.3:
        yield flows + share * rates[:, None] * allowed / size
    for loop in range(7):
        source, target = (size - 1, 0) if loop == 0 else np.sort(random.permutation(size)[:2])[::-1]
        looped = flows + 0.003 * rates[:, None] * allowed * random.rand(*flows.shape) / size
        looped[source, target] += rates[source] / 2
        looped[target : source + 1] *= 1.3
        yield looped
