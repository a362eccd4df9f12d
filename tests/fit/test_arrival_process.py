import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from phjax import fit
from phjax.fit import _bursts
from tests.fit.exactly import (
    count_variance,
    density_and_survival,
    path_log_likelihood,
    walk,
)

KNOWN = {
    "mmpp": [[[-10.2, 0.2], [0.05, -1.05]], [[10, 0], [0, 1]]],
    "alternating": [[[-5, 0], [0, -0.5]], [[0.5, 4.5], [0.5, 0]]],
    "marked": [[[-4, 0.3], [0.1, -1]], [[3, 0.2], [0, 0.1]], [[0.5, 0], [0.1, 0.7]]],
    "hidden_moves": [
        [[-3, 3, 0], [0, -3, 0.2], [0, 0, -0.3]],
        [[0, 0, 0], [2.8, 0, 0], [0.05, 0, 0.25]],
    ],
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", KNOWN)
def test_a_known_process_is_recovered(name):
    D, reports = np.array(KNOWN[name], float), []
    intervals, marks = walk(D, 10_000)
    process = fit.arrival_process(
        intervals, len(D[0]), marks=marks, progress=lambda *report: reports.append(report)
    )
    score = path_log_likelihood(process.matrices, intervals, marks)
    # The maximum exceeds the truth by about half the number of parameters.
    assert 0 < 10_000 * (score - path_log_likelihood(D, intervals, marks)) < 20
    assert reports[-1][1] == pytest.approx(score, abs=3e-4)
    for t in 1, 10, 100:
        assert count_variance(process.matrices, t) == pytest.approx(count_variance(D, t), rel=0.3)


@pytest.mark.thorough
def test_a_trace_longer_than_the_sample_is_fitted_whole():
    D = np.array(KNOWN["mmpp"])
    intervals, marks = walk(D, 70_000)
    marks[31_234] = 3
    process = fit.arrival_process(intervals, 2, marks=marks)
    assert_allclose(np.sort(process.matrices[1].diagonal()), [1, 10], rtol=0.03)
    assert_allclose(process.mark_probabilities(), [1, 0, 1 / 70_000], rtol=0.05)


def test_one_phase_is_a_poisson_process_of_the_traces_rate():
    intervals = np.array([0, 0, 1, 1, 1, 2, 0, 7])
    process = fit.arrival_process(intervals, 1, marks=[1, 2, 2, 2] * 2)
    assert_allclose(process.matrices.ravel(), np.array([-4, 1, 3]) / 6, rtol=1e-5)


@pytest.mark.parametrize("match", ["likelihood", "bursts"])
def test_ties_zeros_and_units(match):
    stamps = np.floor(np.cumsum(walk(KNOWN["mmpp"], 1000)[0]) * 5)
    intervals = np.diff(stamps)
    process, scaled = (fit.arrival_process(intervals * u, 2, match=match) for u in (1, 1.3e-9))
    assert_allclose(scaled.matrices * 1.3e-9, process.matrices, rtol=1e-12)
    assert process.rate() == pytest.approx(1 / intervals.mean(), rel=0.03)
    assert np.isfinite(path_log_likelihood(process.matrices, intervals))


def test_many_phases_stay_erlang_branches():
    random = np.random.default_rng(0)
    intervals = random.gamma(12, 1 / 12, 300) * np.tile([1, 5], 150)
    process = fit.arrival_process(intervals, 24)
    truth = stats.gamma.logpdf(intervals, 12, scale=np.tile([1, 5], 150) / 12).mean()
    assert process.size == 24
    assert path_log_likelihood(process.matrices, intervals) > truth - np.log(2) / 300 - 1e-4


def waiting_time(intervals, load):
    sums = np.cumsum(load - intervals / intervals.mean())
    return np.quantile(sums - np.minimum(np.minimum.accumulate(sums), 0), 0.99)


@pytest.mark.thorough
def test_bursts_at_several_time_scales_are_kept():
    random, count = np.random.default_rng(0), 2**16
    speeds = sum(random.normal(0, 0.3, count // run).repeat(run) for run in (4, 32, 256))
    intervals = random.exponential(size=count) * np.exp(speeds)
    marks = 1 + (random.random(count) < np.where(intervals < 0.5, 0.6, 0.1))
    process = fit.arrival_process(intervals, 9, marks=marks, match="bursts")
    D, times = process.matrices, np.cumsum(intervals)
    assert process.size <= 9
    assert_allclose(process.rate(), 1 / intervals.mean(), rtol=1e-5)
    assert_allclose(process.mark_probabilities()[1], np.mean(marks == 2), rtol=1e-4)
    for t in 1, 10, 100, 1000:
        counts = np.bincount((times / t).astype(int))[:-1]
        assert count_variance(D, t) == pytest.approx(counts.var(), rel=0.25)
    levels = np.linspace(0.02, 0.98, 20)
    start = np.asarray(process.stationary(), float)
    survival = density_and_survival(start, D[0], np.quantile(intervals, levels))[1]
    assert_allclose(survival, 1 - levels, atol=0.02)
    drawn, drawn_marks = walk(D, 200_000)
    assert drawn[drawn_marks == 2].mean() < 0.9 * drawn[drawn_marks == 1].mean()
    for load in 0.5, 0.75:
        assert 2 / 3 < waiting_time(drawn, load) / waiting_time(intervals, load) < 1.5
    assert waiting_time(random.permutation(intervals), 0.75) < waiting_time(intervals, 0.75) / 3


def test_it_says_when_it_stops_at_its_budget(monkeypatch):
    monkeypatch.setattr(_bursts, "_HEATS", ((None, 2),))
    with pytest.warns(RuntimeWarning, match="fit.arrival_process stopped at its budget"):
        fit.arrival_process(walk(KNOWN["mmpp"], 500)[0], 4, match="bursts")


REFUSED = {
    "negative": ({"intervals": [1, -1]}, r"intervals\[1\] is -1"),
    "empty": ({"intervals": []}, "nothing"),
    "constant": ({"intervals": [2, 2]}, "one distinct value, 2"),
    "mark_zero": ({"marks": [0, 1, 1]}, r"marks\[0\] is 0.*from 1"),
    "mark_fraction": ({"marks": [1, 1.5, 1]}, r"marks\[1\] is 1.5"),
    "mark_count": ({"marks": [1, 2]}, "2 entries but intervals has 3"),
    "match": ({"match": "tails"}, "'likelihood' or 'bursts'"),
    "short_for_bursts": ({"match": "bursts"}, "needs 100"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_bad_input_is_refused(case):
    arguments, message = REFUSED[case]
    with pytest.raises(ValueError, match=message):
        fit.arrival_process(**{"intervals": [1, 2, 3], "size": 2} | arguments)
