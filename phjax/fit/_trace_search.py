"""The search for the likeliest process of a trace.

Erlang branches chosen by a Markov chain (ER-CHMM) are quick to fit. They race on a sample of the
trace. The best then have every other move opened, and the winner climbs on ever more of the trace.
"""

from collections.abc import Iterator
from itertools import islice, permutations
from typing import NamedTuple

import numpy as np

from phjax.fit._climb import Summit, climb
from phjax.fit._em import Mixture, gather, improve
from phjax.fit._search import search
from phjax.fit._splits import first_guesses
from phjax.fit._trace_likelihood import BranchLikelihood, PhaseLikelihood, Trace
from phjax.fit._types import Floats, Indices, Progress

# Beyond this the moves between all phases are too many, and the branches stay as they are.
MOST_FREE_PHASES = 20
# Each heat of a race: how many enter it, and their evaluations.
_BRANCH_HEATS = ((None, 8), (8, 20))
_PHASE_HEATS = ((None, 20), (3, 40), (1, 100))
_GUESSES, _NEIGHBOURS, _FINALISTS, _MOST_ROUNDS = 20, 12, 6, 6
_ROUGH = 1e-5
_SEGMENTS = 40


class Runner(NamedTuple):
    """A process: by branches of these `orders`, or with None by phases."""

    orders: Indices | None
    flows: Floats
    score: float = -np.inf

    def objective(self, trace: Trace) -> BranchLikelihood | PhaseLikelihood:
        if self.orders is None:
            return PhaseLikelihood(trace, len(self.flows))
        return BranchLikelihood(trace, self.orders)

    def by_phases(self) -> Floats:
        if self.orders is None:
            return self.flows
        size, ends, branches = self.orders.sum(), np.cumsum(self.orders), len(self.orders)
        by_mark = self.flows.reshape(branches, -1, branches)
        phases = np.zeros((size, by_mark.shape[1], size))
        phases[:, 0] = np.diag(np.repeat(self.flows.sum(1), self.orders)[:-1], 1)
        phases[ends - 1] = 0
        phases[np.ix_(ends - 1, np.arange(by_mark.shape[1]), ends - self.orders)] = by_mark
        return phases.reshape(size, -1)


def likeliest_process(intervals: Floats, marks: Indices, size: int, report: Progress) -> Summit:
    """For positive intervals of mean 1, and marks that count from 0."""
    count, mark_shares = len(intervals), np.bincount(marks) / len(marks)
    length = min(count, int(1e4 * max(count / 1e4, 1) ** 0.3))
    # In the units of `Objective.cost`, for each of the stages.
    work = 1e6 * max(count / 1e4, 1) ** 0.45 * max(size / 5, 1)
    random = np.random.RandomState(0)  # whose stream NumPy never changes

    def trace_of(length: int) -> Trace:
        kept = _sample(intervals, marks, length)
        return Trace(intervals[kept], marks[kept], len(mark_shares))

    sample, starts = trace_of(length), list(_first_runners(np.log(intervals), size, mark_shares))
    tried, runners = len(starts), _race(starts, sample, _BRANCH_HEATS, work)
    for _ in range(min(size // 2, _MOST_ROUNDS) if size > 3 else 0):
        report(tried, runners[0].score)
        before, starts = runners[0].score, list(_neighbours(runners[0], random))
        tried += len(starts)
        runners = _distinct(runners + _race(starts, sample, _BRANCH_HEATS, work / 3))
        if runners[0].score < before + 10 * _ROUGH:
            break
    if size <= MOST_FREE_PHASES:
        report(tried, runners[0].score)
        starts = list(_opened(runners[:_FINALISTS], mark_shares, random))
        tried += len(starts)
        runners = _race(starts, sample, _PHASE_HEATS, work)

    best, tolerance = runners[0], float(np.clip(2e-11 * count, 2e-7, 1e-5))
    while True:
        report(tried, best.score)
        length = count if 10 * length > count else 5 * length
        objective = best.objective(trace := trace_of(length))
        evaluations = max(int(work * (2 if length == count else 0.5) / objective.cost), 30)
        summit = climb(objective, _revived(best.flows, length), evaluations, tolerance)
        best = Runner(best.orders, summit.point, summit.score)
        if length == count:
            report(tried, best.score)
            return summit._replace(point=best.by_phases() * trace.stretch)


def _sample(intervals: Floats, marks: Indices, length: int) -> Indices:
    """Runs of the trace, evenly spread, with the rarest things that they may have missed."""
    if length >= len(intervals):
        return np.arange(len(intervals))
    run = length // _SEGMENTS
    firsts = np.linspace(0, len(intervals) - run, _SEGMENTS).astype(np.intp)
    rare = [*np.unique(marks, return_index=True)[1], intervals.argmin(), intervals.argmax()]
    return np.union1d(firsts[:, None] + np.arange(run), rare)


def _first_runners(logs: Floats, size: int, mark_shares: Floats) -> Iterator[Runner]:
    """The best laws for independent intervals, and slices of the data as regimes that persist.

    Correlation rewards branches that the law of one interval has no use for, so every number of
    branches gets its turn, and those that EM would merge are left apart.
    """

    def runner(mixture: Mixture, stay: float) -> Runner:
        orders, log_probs, log_means = mixture
        chances = stay * np.eye(len(orders)) + (1 - stay) * (np.exp(log_probs) + 1e-9)
        rates = orders / np.exp(log_means)
        return Runner(orders, np.kron(np.append(0, mark_shares), chances * rates[:, None]))

    for mixture in search(logs, size, lambda tried, score: None).mixtures:
        yield runner(mixture, 0)
    bins = gather(logs, 0.05, most=512)
    splits: dict[tuple[int, ...], Mixture] = {}
    for guess in first_guesses(size, bins):
        splits.setdefault(tuple(guess.orders), guess)
    ranked = sorted(splits.values(), key=lambda g: -improve([g], bins, 2, 0)[0].log_likelihood)
    counts = [len(guess.orders) for guess in ranked]
    turns = np.argsort([counts[:at].count(n) for at, n in enumerate(counts)], kind="stable")
    for at in islice((at for at in turns if counts[at] > 1), _GUESSES):
        yield runner(ranked[at], 0.5)


def _neighbours(runner: Runner, random: np.random.RandomState) -> Iterator[Runner]:
    """Some of the processes in which a branch gives phases to another, or to a twin of that."""
    assert runner.orders is not None
    count, rates = len(runner.orders), runner.flows.sum(1)
    chances = (runner.flows / rates[:, None]).reshape(count, -1, count)
    moves = [(*pair, False) for pair in permutations(range(count), 2)]
    moves += [(donor, taker, True) for donor, taker in np.ndindex(count, count)]
    for at in random.permutation(len(moves))[:_NEIGHBOURS]:
        donor, taker, twin = moves[at]
        source = np.append(np.arange(count), taker)
        orders, means = np.append(runner.orders, 0), (runner.orders / rates)[source]
        given = max(1, orders[donor] // random.choice([2, 4]))
        orders[donor] -= given
        orders[-1 if twin else taker] += given
        means[-1] *= random.choice([0.5, 2])
        moved = chances[source][:, :, source]
        moved[-1, :, -1] += chances[taker].sum(1)
        kept = orders > 0
        moved = (moved + 0.01 * moved.mean(2, keepdims=True))[kept][:, :, kept]
        moved *= (orders[kept] / means[kept] / moved.sum((1, 2)))[:, None, None]
        yield Runner(orders[kept], moved.reshape(len(moved), -1))


def _race(
    runners: list[Runner], trace: Trace, heats: tuple[tuple[int | None, int], ...], work: float
) -> list[Runner]:
    """Those of the last heat, the best first. Costly ones get fewer evaluations."""
    cost = np.mean([runner.objective(trace).cost for runner in runners])
    planned = cost * sum(len(runners[:entrants]) * allowed for entrants, allowed in heats)
    for entrants, allowed in heats:
        evaluations, results = max(int(allowed * min(work / planned, 1)), 6), []
        for runner in runners[:entrants]:
            summit = climb(runner.objective(trace), runner.flows, evaluations, _ROUGH)
            results.append(Runner(runner.orders, summit.point, summit.score))
        runners = _distinct(results)
    return runners


def _distinct(runners: list[Runner]) -> list[Runner]:
    """The best first, without those that reached the same summit as a better one."""
    ranked = sorted(runners, key=lambda runner: -runner.score)
    gaps = -np.diff([runner.score for runner in ranked], prepend=np.inf)
    return [runner for runner, gap in zip(ranked, gaps, strict=True) if gap > 3 * _ROUGH]


def _opened(
    runners: list[Runner], mark_shares: Floats, random: np.random.RandomState
) -> Iterator[Runner]:
    """The runners by phases, with a share of each rate given to all the other moves."""
    for runner, share in (runners[0], 1e-4), *((runner, 0.1) for runner in runners):
        flows = runner.by_phases()
        moves = np.kron(np.append(1, mark_shares), np.ones((len(flows), len(flows))))
        moves *= (1 - np.eye(*flows.shape)) * random.uniform(0.2, 1, flows.shape)
        yield Runner(None, flows + moves * (share * flows.sum(1) / moves.sum(1))[:, None])


def _revived(flows: Floats, length: int) -> Floats:
    """A move that the sample never used may be needed once in a longer trace."""
    return flows + (flows > 0) * flows.sum(1, keepdims=True) / (length * flows.shape[1])
