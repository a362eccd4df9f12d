"""A Markovian arrival process from a trace."""

import numpy as np
from numpy.typing import ArrayLike

from phjax._errors import Refusal
from phjax.fit._bursts import burstiest_process
from phjax.fit._climb import evened, warn_of_budget
from phjax.fit._input import one_of, phases_of, refuse_any, reporter, rounded, times_of, vector
from phjax.fit._threads import one_thread
from phjax.fit._trace_search import likeliest_process
from phjax.fit._types import Floats, Indices, Progress
from phjax.models import MarkovArrivalProcess

_MAX_SIZE, _MAX_MARK = 200, 100
_FEWEST_FOR_BURSTS = 100
# Relative to the mean interval.
_SHORTEST = 1e-15
# A move rarer than this is dropped, and an arrival's is raised to it, which links all the phases.
_RAREST = 1e-12


def arrival_process(
    intervals: ArrayLike,
    size: int,
    *,
    marks: ArrayLike | None = None,
    match: str = "likelihood",
    progress: Progress | None = None,
) -> MarkovArrivalProcess:
    """Fit a Markovian arrival process to a trace, keeping the correlation of its intervals.

    The fit is deterministic and does not depend on the unit of time. A search that stops at its
    budget gives a RuntimeWarning.

    Args:
        intervals: The times between arrivals, in their order, of shape (n,). A zero counts as
            shorter than the shortest other interval; durations count in seconds.
        size: The most phases, up to 200.
        marks: The mark, from 1 to 100, of the arrival that ends each interval, of shape (n,).
        match: "likelihood" is maximum likelihood, which follows the next few intervals best.
            "bursts" keeps the law of an interval and the variance of counts at every time scale of
            the trace, which decide a queue. It needs some tens of phases.
        progress: Called after each round with the number of candidates so far and the best score.
            That is the mean log-likelihood, of a sample until the last call; for "bursts" it is
            minus the root mean square of the errors, each in units of its tolerance.

    Returns:
        A `MarkovArrivalProcess` that starts as stationary.

    Raises:
        ValueError: For a negative or missing interval, a trace of one distinct value, marks that
            are not whole numbers from 1, and fewer than 100 intervals with "bursts".

    Example:
        >>> from phjax import fit
        >>> process = fit.arrival_process([1, 3, 0.5, 3.5], 1, marks=[1, 2, 2, 2])
        >>> process.matrices.ravel().round(3)
        array([-0.5  ,  0.125,  0.375])
    """
    size = phases_of(size, _MAX_SIZE, "64 phases serve for most traces.")
    one_of("match", match, "likelihood", "bursts")
    report, times = reporter(progress), times_of("intervals", intervals)
    if not times.size or times.min() == times.max():
        found = f"one distinct value, {times[0]:g}" if times.size else "nothing"
        raise Refusal(f"intervals holds {found}, which does not determine a process.")
    kinds = np.zeros(times.size, np.intp) if marks is None else _marks(marks, times.size)
    relative, mean = relative_intervals(times)
    if match == "bursts" and times.size < _FEWEST_FOR_BURSTS:
        raise Refusal(
            f'intervals has {times.size} entries, but match="bursts" needs {_FEWEST_FOR_BURSTS} '
            'to see any time scale. Use match="likelihood".'
        )
    with one_thread():
        if match == "bursts":
            summit = burstiest_process(relative, kinds, size, report)
        else:
            summit = likeliest_process(
                relative, kinds, size, lambda n, x: report(n, float(x - np.log(mean)))
            )
    if not summit.converged:
        warn_of_budget("arrival_process")
    return MarkovArrivalProcess(*_matrices(summit.point) / mean)


def _marks(given: ArrayLike, count: int) -> Indices:
    marks = vector("marks", given)
    if marks.size != count:
        raise Refusal(f"marks has {marks.size} entries but intervals has {count}; they must agree.")
    wrong = (marks < 1) | (marks > _MAX_MARK) | (marks % 1 != 0)
    mend = "Number the kinds with np.unique(marks, return_inverse=True)[1] + 1."
    refuse_any(wrong, "marks", marks, f"a mark is a whole number from 1 to {_MAX_MARK}. {mend}")
    return marks.astype(np.intp) - 1


def relative_intervals(times: Floats) -> tuple[Floats, float]:
    """Positive intervals of mean 1, and the trace's mean.

    A process has no atom at zero, and the density there could grow without bound. So the zeros are
    spread far below the clock's tick, as one quick phase would spread them.
    """
    relative, zeros = rounded(times / times.max()), times == 0
    mean = relative.mean() * times.max()
    tick = relative[~zeros].min()
    relative[zeros] = np.random.RandomState(0).exponential(tick / 100, zeros.sum())
    return np.maximum(relative / relative.mean(), _SHORTEST), float(mean)


def _matrices(flows: Floats) -> Floats:
    size, rates = len(flows), flows.sum(1)
    chances = (flows / rates[:, None]).reshape(size, -1, size).transpose(1, 0, 2)
    chances[0] *= chances[0] > _RAREST
    chances[1:] = np.where(chances[1:] > 0, np.maximum(chances[1:], _RAREST), 0)
    chances /= chances.sum((0, 2))[:, None]
    chances[0] -= np.eye(size)
    return chances * evened(rates)[:, None]
