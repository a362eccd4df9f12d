"""`fit.phase_type`, and the kinds of data that it shares with `fit.hyper_erlang`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import phjax
from phjax import fit
from phjax.fit import _acyclic, _phase_type
from tests.fit.exactly import density_and_survival, log_likelihood, matrices

# Erlang(2) of mean 0.5, or an exponential of mean 4.
ALPHA, A = np.array([0.7, 0, 0.3]), np.array([[-4.0, 4, 0], [0, -4, 0], [0, 0, -0.25]])
KINDS = "exact", "right", "left", "interval", "status", "grouped", "weighted", "truncated", "mixed"
FITS = pytest.mark.parametrize("fitter", [fit.phase_type, fit.hyper_erlang], ids=["ph", "erlang"])


def observed(kind, count=4000):
    random = np.random.default_rng(0)
    x = np.where(
        random.random(count) < 0.7, random.gamma(2, 0.25, count), random.gamma(1, 4, count)
    )
    visit, entry = random.lognormal(0, 1.5, count), random.exponential(0.4, count)
    if kind == "right":
        return {"data": np.minimum(x, 3 * visit), "censored": x > 3 * visit}
    if kind == "left":
        return {"data": x * (x > visit / 4), "upper": np.maximum(x, visit / 4)}
    if kind == "interval":
        lower = np.floor(x / visit) * visit
        return {"data": lower, "upper": lower + visit}
    if kind == "status":
        return {"data": visit * (x > visit), "upper": np.where(x > visit, np.inf, visit)}
    if kind == "grouped":
        edges = np.array([0, 0.1, 0.25, 0.5, 1, 2, 4, 8, np.inf])
        return {"data": edges[:-1], "upper": edges[1:], "weights": np.histogram(x, edges)[0]}
    if kind == "weighted":
        kept = random.random(count) < (chances := np.where(x < 1, 0.5, 1))
        return {"data": x[kept], "weights": 1 / chances[kept]}
    x, entry, end = (
        (part[x > entry] for part in (x, entry, entry + 3 * visit))
        if kind != "exact"
        else (x, 0, 0)
    )
    if kind == "truncated":
        return {"data": x, "entry": entry}
    if kind == "mixed":
        return {"data": np.minimum(x, end), "censored": x > end, "entry": entry}
    return {"data": x}


def fitted(fitter, size, arguments, **more):
    reports = []
    law = fitter(size=size, progress=lambda *report: reports.append(report), **arguments, **more)
    return law, log_likelihood(*matrices(law), **arguments), reports


@pytest.mark.parametrize("kind", KINDS)
def test_a_known_law_is_recovered(kind):
    arguments, x = observed(kind), np.geomspace(0.05, 15, 30)
    scores = [log_likelihood(ALPHA, A, **arguments)]
    for fitter in fit.hyper_erlang, fit.phase_type:
        law, score, reports = fitted(fitter, 3, arguments)
        assert score > scores[-1] - 1e-7
        assert reports[-1][1] == pytest.approx(score, abs=1e-4)
        survival = density_and_survival(*matrices(law), x)[1]
        assert_allclose(survival, density_and_survival(ALPHA, A, x)[1], atol=0.035)
        scores.append(score)


@FITS
def test_one_phase_has_the_closed_form(fitter):
    arguments = observed("mixed", 500)
    weights = np.linspace(0.5, 2, len(arguments["data"]))
    rate = weights @ ~arguments["censored"] / (weights @ (arguments["data"] - arguments["entry"]))
    assert_allclose(fitter(size=1, weights=weights, **arguments).rates, rate, rtol=1e-6)
    # Whole numbers of periods are geometric.
    periods = np.array([0, 0, 1, 1, 2, 7])
    law = fitter(periods, 1, upper=periods + 1)
    assert_allclose(law.rates, np.log1p(1 / periods.mean()), rtol=1e-4)
    # The density of the outlier is exp(-2000).
    outlier = np.append(np.ones(1999), 1e9)
    assert_allclose(fitter(outlier, 1, weights=1).rates, 1 / outlier.mean(), rtol=1e-6)


@pytest.mark.thorough
def test_a_general_optimiser_cannot_improve_on_it():
    arguments = observed("mixed", 200)
    law, score, _ = fitted(fit.phase_type, 2, arguments)

    def loss(point):
        (slow, quick), first = np.exp(point[:2]), np.sin(point[2]) ** 2
        A = np.array([[-slow, slow], [0, -quick]])
        return -log_likelihood(np.array([first, 1 - first]), A, **arguments)

    start = [*np.log(law.rates), np.arcsin(law.alpha[0] ** 0.5)]
    assert score > -optimize.minimize(loss, start, method="Nelder-Mead").fun - 1e-7


def test_the_forms():
    arguments = {"data": np.append(np.random.default_rng(0).uniform(size=500), np.zeros(125))}
    (acyclic, first, _), (coxian, second, _), (general, third, _) = (
        fitted(fit.phase_type, 4, arguments, form=form) for form in ("acyclic", "coxian", "general")
    )
    assert [type(acyclic), type(coxian), type(general)] == [
        phjax.Acyclic,
        phjax.Coxian,
        phjax.PhaseType,
    ]
    assert second == pytest.approx(first, abs=1e-10)
    assert third >= first - 1e-10 > fitted(fit.hyper_erlang, 4, arguments)[1]
    assert_allclose([matrices(law)[0].sum() for law in (acyclic, coxian, general)], 0.8)


@pytest.mark.thorough
def test_cycles_are_found():
    """A ring of phases has a density that oscillates about its exponential tail."""
    alpha, ring = np.eye(3)[0], np.array([[-1, 1, 0], [0, -1, 1], [0.7, 0, -1]])
    x = np.arange(0.05, 150, 0.1)
    arguments = {"data": x, "weights": density_and_survival(alpha, ring, x)[0]}
    best = log_likelihood(alpha, ring, **arguments)
    assert fitted(fit.phase_type, 3, arguments, form="general")[1] > best - 1e-6
    assert fitted(fit.phase_type, 3, arguments)[1] < best - 1e-4


@FITS
def test_unit_order_and_repetition_do_not_matter(fitter):
    times, flags = np.round(observed("exact", 300)["data"], 1) + 0.1, np.arange(300) % 4 == 0
    law = fitter(times, 3, censored=flags)
    pairs, counts = np.unique([times, flags], axis=1, return_counts=True)
    other = fitter(
        pairs[0] * 3.7e-11, 3, upper=np.where(pairs[1], np.inf, pairs[0] * 3.7e-11), weights=counts
    )
    assert_allclose(other.rates * 3.7e-11, law.rates, rtol=1e-12)
    assert_array_equal(fitter(times, 3, censored=flags).rates, law.rates)


def test_durations_count_in_seconds():
    times = np.array([1000, 2000, 5000], "m8[ms]")
    law = fit.phase_type(times, 1, censored=[0, 0, 1], entry=np.timedelta64(1, "s"))
    assert_allclose(law.rates, 2 / 5, rtol=1e-6)
    assert_allclose(fit.hyper_erlang(times, 1, entry=0).rates, 3 / 8, rtol=1e-6)


@FITS
def test_a_truncated_time_says_nothing_of_the_atom(fitter):
    law = fitter([0, 1, 2, 3, 4, 5], 1, entry=[0, 0, 0, 0, 1, 1])
    assert_allclose([matrices(law)[0].sum(), *law.rates], [3 / 4, 5 / 13], rtol=1e-6)


def test_time_scales_far_apart_keep_their_digits():
    x = stats.expon.ppf((np.arange(200) + 0.5) / 200)
    law = fit.phase_type(np.append(x * 1e-9, x * 1e9), 2)
    assert_allclose(law.rates * x.mean(), [1e-9, 1e9], rtol=1e-4)


@FITS
def test_a_mean_far_beyond_the_data_is_warned_of(fitter):
    with pytest.warns(RuntimeWarning, match="mean is 601, but the data end at 2 ") as caught:
        fitter([1, 2], 1, censored=[False, True], weights=[1, 300])
    assert caught[0].filename == __file__


def test_times_that_never_end_keep_a_mean_that_float32_holds():
    """Half have ended at 1, and no more at 2."""
    with pytest.warns(RuntimeWarning, match="do not determine it"):
        law = fit.hyper_erlang([0, 2], 2, upper=[1, np.inf])
    assert_allclose(law.probs, 0.5, rtol=1e-4)
    assert law.rates.min() == pytest.approx(1e-6 / 2)


@pytest.mark.filterwarnings("ignore:The fitted mean")
@pytest.mark.parametrize(
    ("fitter", "entry"),
    [
        (fit.hyper_erlang, 0),
        pytest.param(fit.hyper_erlang, 0.01, marks=pytest.mark.thorough),
        pytest.param(fit.phase_type, 0, marks=pytest.mark.thorough),
    ],
)
def test_rare_failures_are_fitted_as_closely_as_common_ones(fitter, entry):
    """Of 1e8 parts, 20 fail early and 20 at a steady rate. The rest outlast the test."""
    levels = (np.arange(20) + 0.5) / 20
    x = entry + np.append(stats.expon.ppf(levels, scale=0.02), levels)
    weights = np.append(np.ones(40), 1e8)
    law = fitter(np.append(x, entry + 1), 2, censored=weights > 1, entry=entry, weights=weights)
    ends = np.array([0, 0.02, 0.1, 0.5, 1])
    survival = density_and_survival(*matrices(law), entry + ends)[1]
    failures = 1e8 * (1 - survival / survival[0])
    assert_allclose(failures, 20 * (ends - np.expm1(-ends / 0.02)), rtol=0.03)


def test_it_says_when_it_stops_at_its_budget(monkeypatch):
    monkeypatch.setattr(_acyclic, "allowance", lambda size: 1)
    monkeypatch.setattr(_phase_type, "_CLOSE", 0)
    with pytest.warns(RuntimeWarning, match="fit.phase_type stopped at its budget") as caught:
        fit.phase_type(observed("exact", 300)["data"], 4)
    assert caught[0].filename == __file__


REFUSED = {
    "all_censored": ({"censored": [1, 1, 1]}, "All the times are censored"),
    "all_left_censored": ({"data": [0, 0], "upper": [1, 2]}, "left-censored"),
    "one_value": ({"data": [2, 2], "weights": [1, 2]}, "one distinct positive value, 2"),
    "one_value_counts": ({"weights": [0, 1, 0]}, "one distinct positive value, 2"),
    "common_point": ({"upper": [4, 5, 6]}, "One distinct value, 4, agrees"),
    "no_weight": ({"weights": [0, 0, 0]}, "only zeros"),
    "negative_weight": ({"weights": [1, -1, 1]}, r"weights\[1\] is -1"),
    "both": ({"censored": [0, 0, 1], "upper": [1, 2, 3]}, "not both"),
    "flag": ({"censored": [1, 2, 1]}, r"censored\[1\] is 2"),
    "length": ({"censored": [True]}, "censored has 1 entries but data has 3"),
    "upper_below": ({"upper": [1, 1, 3]}, r"upper\[1\] is 1"),
    "upper_missing": ({"upper": [1, np.nan, 3]}, "a number or inf"),
    "entry_above": ({"entry": 1.5}, r"entry\[0\] is 1.5"),
    "entry_negative": ({"entry": -1}, "cannot be negative"),
    "entry_equal": ({"entry": [1, 2, 3]}, "No time is known to exceed its entry"),
    "entry_unit": ({"data": np.array([2, 3, 9], "m8[D]"), "entry": 1}, "no unit"),
    "upper_unit": ({"upper": np.array([1, 2, 9], "m8[D]")}, "no unit"),
    "atom_unknown": ({"data": [0, 2, 3], "entry": [0, 1, 1]}, "Drop the zeros"),
    "progress": ({"progress": 3}, "must be a function"),
}


@FITS
@pytest.mark.parametrize("case", REFUSED)
def test_bad_data_is_refused(fitter, case):
    arguments, message = REFUSED[case]
    with pytest.raises(ValueError, match=message):
        fitter(**{"data": [1, 2, 3], "size": 2} | arguments)


def test_bad_arguments_are_refused():
    with pytest.raises(ValueError, match="one distinct positive value"):
        fit.phase_type([0, 5, 5], 2)
    with pytest.raises(ValueError, match="form is 'cyclic'"):
        fit.phase_type([1, 2], 2, form="cyclic")
