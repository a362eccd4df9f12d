"""`phjax fit` and `phjax check --trace` for censored data, other laws and processes."""

import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import phjax
from phjax.fit import _bursts
from phjax.plot._bursts import waiting_times
from phjax.plot._survival import Survival
from tests.fit.exactly import count_variance, log_likelihood, matrices, path_log_likelihood, walk

MARKED = np.array([[[-4, 0.1], [0.1, -1]], [[3.4, 0], [0, 0.2]], [[0.5, 0], [0, 0.7]]])


def write(**columns):
    rows = (",".join(map(str, row)) for row in zip(*columns.values(), strict=True))
    Path("t.csv").write_text("\n".join([",".join(columns), *rows]))


def number(pattern, text):
    return float(re.search(pattern.replace("#", r"(-?[\d.]*\d(?:e[-+]\d+)?)"), text)[1])


@pytest.mark.parametrize(
    "options",
    ["--censored lost", "--observed died", "--upper upper"],
    ids=["flag", "event", "ends"],
)
def test_censoring_is_read_from_a_column(run, options):
    write(
        time=[2, 3, 6],
        lost=[False, False, True],
        died=[1, 1, 0],
        upper=[2, 3, "inf"],
        n=[1, 2, 1],
        start=[1, 0, 0],
    )
    said = run(f"fit t.csv --column time {options} --weights n --entry start --size 1 -o m.json")
    assert_allclose(phjax.load("m.json").rates, 3 / 13, rtol=1e-6)
    assert "1 of them are censored" in said.stderr and "The search converged" in said.stderr
    assert "Warning" not in said.stderr
    assert number("AIC #", said.stderr) == pytest.approx(2 - 2 * (3 * np.log(3 / 13) - 3), abs=0.01)


@pytest.mark.parametrize("cell", ["NA", ""])
def test_a_missing_upper_end_is_not_to_be_dropped(run, cell):
    write(time=[1, 2, 3], upper=[1, "Inf", cell])
    said = run("fit t.csv --column time --upper upper", 1).stderr
    assert "line 4" in said and "write inf" in said


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--column long --entry few", "line 3: '1' has no unit"),
        ("--column many --entry short", "line 2: '0:00:00' is a duration"),
        ("--column long --weights short", "--weights takes plain numbers"),
    ],
)
def test_durations_and_plain_numbers_are_not_mixed(run, options, cause):
    write(long=["1:00:00", "3:00:00"], short=["0:00:00", "1:00:00"], many=[5000, 9000], few=[0, 1])
    assert cause in run(f"fit t.csv --size 1 {options}", 1).stderr
    run("fit t.csv --size 1 --column long --entry short -o m.json")
    assert_allclose(phjax.load("m.json").mean(), 5400, rtol=1e-6)


def test_grouped_data_and_a_form(run):
    data = {
        "data": [0, 0, 1, 2, 3, 5],
        "upper": [0, 1, 2, 3, 5, np.inf],
        "weights": [2, 5, 20, 12, 9, 2],
    }
    write(**data)
    said = run("fit t.csv --upper upper --weights weights --form coxian --size 2 -o m.json").stderr
    model = phjax.load("m.json")
    assert isinstance(model, phjax.Coxian) and "with 4 free parameters" in said
    expected = log_likelihood(*matrices(model), **data)
    assert number("mean log-likelihood #", said) == pytest.approx(expected, abs=1e-6)
    rows = np.loadtxt(
        run("check m.json --trace t.csv --upper 2 --weights 3 -o -").stdout.split("\n")
    )
    assert_allclose(rows[:, 1], np.array([48, 43, 23, 11, 2]) / 50, atol=1e-6)


def test_check_shows_a_kaplan_meier_curve(run):
    random = np.random.default_rng(0)
    times, lost = np.round(random.exponential(size=200), 1) + 0.1, random.random(200) < 0.3
    write(time=times, lost=lost.astype(int))
    result = run("check mix.json --trace t.csv --censored lost -o -")
    x, estimate, model = np.loadtxt(result.stdout.split("\n")).T
    expected = stats.ecdf(stats.CensoredData.right_censored(times, lost)).sf.evaluate(x)
    assert_allclose([estimate, model], [expected, np.exp(-x) / 4 + np.exp(-4 * x) / 2], atol=1e-12)
    assert "Kaplan-Meier" in result.stderr
    run("check mix.json --trace t.csv --censored lost -o km.svg")
    assert "Kaplan-Meier" in Path("km.svg").read_text()


@pytest.mark.parametrize("width", [0, 1e-3], ids=["kaplan_meier", "turnbull"])
def test_a_late_entry_is_not_at_risk_before_it(width):
    times, entry = np.array([1.0, 2, 3, 4]), np.array([0, 0, 1.5, 2.5])
    curve = Survival.of(times - width, times, entry, np.ones(4))
    assert_allclose(curve.chances, [1 / 2, 1 / 4, 1 / 8, 0], atol=1e-5)


@pytest.mark.thorough
def test_a_process_is_fitted_with_its_marks_and_checked(run):
    intervals, marks = walk(MARKED, 3000)
    write(at=np.append(0, np.cumsum(intervals)), kind=np.append(1, marks))
    assert "`phjax fit --process`" in run("fit t.csv --column at --timestamps --size 1").stderr
    said = run("fit t.csv --timestamps --marks kind --process --size 2 -o p.json").stderr
    D = phjax.load("p.json").matrices
    assert "Warning" not in said and "with 8 free parameters" in said
    score = path_log_likelihood(D, intervals, marks)
    assert score > path_log_likelihood(MARKED, intervals, marks)
    assert number("Log-likelihood #", said) == pytest.approx(3000 * score, abs=0.01)

    shown = run("check p.json --trace t.csv --timestamps --marks kind -o p.svg").stdout
    width, variance = (number(p, shown) for p in ("counts in #", "counts in .*model #"))
    assert variance == pytest.approx(count_variance(D, width), rel=0.1)
    assert 0.5 < number("0.6: trace #", shown) / number("0.6: trace .*model #", shown) < 2
    assert number("Mark 2: trace #", shown) == pytest.approx(np.mean(marks == 2), abs=1e-4)
    assert "P(waiting time" in Path("p.svg").read_text()


@pytest.mark.thorough
def test_zeros_count_as_short_intervals_in_the_score_of_a_process(run, monkeypatch):
    erlang = phjax.MarkovArrivalProcess([[-1.0, 1], [0, -1]], [[0.0, 0], [1, 0]])
    monkeypatch.setattr(phjax.fit, "arrival_process", lambda *_, **__: erlang)
    write(gap=[2, 0, 1])
    total = number("Log-likelihood #", run("fit t.csv --process -o p.json").stderr)
    zero = total - stats.gamma.logpdf([2, 1], 2).sum()
    assert stats.gamma.logpdf(1e-4, 2) < zero < stats.gamma.logpdf(0.1, 2)


def test_waiting_times_follow_lindley():
    assert_allclose(waiting_times(np.array([0.5, 0.25, 3, 0]), 1), [0, 0.5, 1.25, 0, 1])


@pytest.mark.thorough
def test_the_command_says_when_the_search_did_not_converge(run, monkeypatch):
    monkeypatch.setattr(_bursts, "_HEATS", ((None, 2),))
    write(gap=walk(MARKED, 3000)[0])
    said = run("fit t.csv --process --match bursts --size 2").stderr
    assert "stopped at its budget" in said and "The search converged" not in said


def test_a_scipy_law_is_fitted(run):
    run("fit --law 'gamma(3, scale=2)' --size 1 -o m.json")
    assert_allclose(phjax.load("m.json").rates, 1 / 6, rtol=1e-6)


@pytest.mark.thorough
def test_a_model_file_is_fitted(run):
    run("fit --law mix.json --size 2 --match tails -o m.json")
    assert_allclose(phjax.load("m.json").rates, [1, 4], rtol=0.01)


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ("t.csv --column time --censored n", 1, "line 3: '2' is not 1 or 0"),
        ("t.csv --column time --upper n", 1, "line 3: '2' is below"),
        ("t.csv --column time --process --marks flag", 1, "line 2: '0' is not a mark"),
        ("t.csv --censored flag", 1, "several columns could be the trace"),
        ("t.csv --column flag --censored flag", 1, "a column of its own"),
        ("t.csv --censored flag --upper n", 2, "give one of"),
        ("t.csv --process --weights n", 2, "--weights applies only to a law"),
        ("t.csv --marks n", 2, "--marks applies only to a process"),
        ("t.csv --process --timestamps --sort --marks n", 2, "sort the file"),
        ("t.csv --match bursts", 2, "only to --process"),
        ("t.csv --form marie", 2, "only to --mean and --variance"),
        ("--mean 1 --variance 1 --form coxian", 2, "only to a law fitted to a TRACE"),
        ("--law 'gamma(3, 2)'", 1, "must have the form gamma(a, scale=1)"),
        ("--law weibul", 1, "no continuous law of scipy.stats"),
    ],
)
def test_what_cannot_be_fitted_is_refused(run, arguments, status, message):
    write(time=[1, 3], flag=[0, 1], n=[1, 2])
    assert message in run(f"fit {arguments}", status).stderr
