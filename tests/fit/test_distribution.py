import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import phjax
from phjax import fit
from tests.fit.exactly import density_and_survival, matrices


def largest_factor(model, law):
    levels = np.geomspace(1e-6, 0.5, 150)
    early = 1 - density_and_survival(*matrices(model), law.ppf(levels))[1]
    late = density_and_survival(*matrices(model), law.isf(levels))[1]
    return np.exp(abs(np.log([early / levels, late / levels])).max())


def test_one_phase_has_the_mean():
    law = stats.lognorm(1, scale=1e-7)
    reports = []
    model = fit.distribution(law, 1, progress=lambda *report: reports.append(report))
    assert_allclose(model.rates, 1 / law.mean(), rtol=1e-6)
    assert reports[-1][1] == pytest.approx(-1 - np.log(law.mean()), abs=1e-5)


@pytest.mark.parametrize("law", [stats.halfcauchy(), stats.lomax(1.1)], ids=["infinite", "rare"])
def test_a_mean_that_the_fit_cannot_keep_is_warned_of(law):
    with pytest.warns(RuntimeWarning, match="mean is too small") as caught:
        assert 1 / fit.distribution(law, 1).rates[0] < 0.9 * law.mean()
    assert caught[0].filename == __file__


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("law", [stats.lomax(1.5), stats.poisson(3)], ids=["heavy", "discrete"])
def test_other_means_are_kept(law):
    model = fit.distribution(law, 1)
    assert_allclose([model.alpha, model.alpha / model.rates], [[law.sf(0)], [law.mean()]], 1e-3)


@pytest.mark.thorough
def test_a_weibull_law_is_as_likely_as_by_mapfit():
    law = stats.weibull_min(1.5)
    model, x = matrices(fit.distribution(law, 8)), np.geomspace(1e-6, 8, 1001)
    logs = np.log(density_and_survival(*model, x)[0])
    assert integrate.simpson(law.pdf(x) * logs * x, x=np.log(x)) > -0.786995


def test_a_phjax_law_is_recovered_with_its_atom():
    model = fit.distribution(phjax.HyperExponential([0.5, 0.25], [1, 10]), 2)
    assert_allclose(model.rates, [1, 10], rtol=1e-3)
    assert_allclose(model.alpha, [0.45, 0.3], rtol=1e-3)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("law", "size", "factor"),
    [
        pytest.param(stats.weibull_min(1.5), 8, 1.1, marks=pytest.mark.thorough),
        (stats.lomax(2, scale=1e4), 5, 1.1),
    ],
    ids=["weibull", "pareto"],
)
def test_both_tails_are_close(law, size, factor):
    assert largest_factor(fit.distribution(law, size, match="tails"), law) < factor


def test_tails_that_cannot_be_matched_are_reported():
    law, reports = stats.weibull_min(3), []
    with pytest.warns(RuntimeWarning, match="off by a factor of") as caught:
        model = fit.distribution(law, 2, match="tails", progress=lambda *r: reports.append(r))
    stated = float(str(caught[0].message).split("factor of ")[1].split(". ")[0])
    assert stated == pytest.approx(largest_factor(model, law), rel=0.01)
    tried, scores = np.array(reports).T
    assert (np.diff(tried) >= 0).all() and np.exp(-scores[-1]) == pytest.approx(stated, rel=0.01)


@pytest.mark.skipif(not hasattr(stats, "Uniform"), reason="SciPy before 1.15")
def test_scipys_newer_laws_are_taken():
    assert_allclose(fit.distribution(stats.Uniform(a=1, b=3), 1).rates, 0.5, rtol=1e-6)


REFUSED = {
    "negative": (stats.norm(1), "negative with probability 0.159"),
    "no_parameters": (stats.weibull_min, "with its parameters"),
    "class": (phjax.Coxian, "with its parameters"),
    "bad_parameters": (stats.weibull_min(-1), "Check its parameters"),
    "batch": (stats.gamma([1, 2]), "batch of shape"),
    "constant": (stats.randint(3, 4), "one distinct"),
    "data": ([1, 2, 3], "fit.phase_type"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_bad_laws_are_refused(case):
    law, message = REFUSED[case]
    with pytest.raises(ValueError, match=message):
        fit.distribution(law, 2)
