import math

import jax
import numpy as np
import pytest

import phjax
from phjax import fit

TWO_PHASE_FORMS = ["maia", "sauer_chandy", "marie"]


def mean_and_variance(model):
    """Maia's equations 7 and 8."""
    if isinstance(model, phjax.Coxian):
        model = model.to_generalized()
    stages = [1 / np.asarray(rates, dtype=float) for rates in model.rates]
    means = np.array([branch.sum() for branch in stages])
    variances = np.array([(branch**2).sum() for branch in stages])
    mean = model.probs @ means
    return mean, model.probs @ (variances + (means - mean) ** 2)


@pytest.mark.parametrize("form", ["minimal", *TWO_PHASE_FORMS])
@pytest.mark.parametrize("mean", [1e-9, 3.0, 1e9])
def test_both_moments_match(form, mean):
    for scv in [*np.geomspace(1.01e-3, 1e4, 30), 1 - 1e-9, 1 + 1e-9, 1e12]:
        model = fit.mean_variance(mean, scv * mean**2, form=form)
        np.testing.assert_allclose(mean_and_variance(model), [mean, scv * mean**2], rtol=1e-12)
        above_one = 1 if form == "minimal" else 2
        assert model.size == (math.ceil(1 / scv) if scv < 1 else above_one)


@pytest.mark.parametrize("scv", [1e-3, 0.3, 1, 1e4])
def test_the_model_reports_them(x64, scv):
    model = fit.mean_variance(2, 4 * scv)
    np.testing.assert_allclose([model.mean(), model.var()], [2, 4 * scv], rtol=1e-10)


@pytest.mark.parametrize("mean", [1, 0.1, 7.3])
@pytest.mark.parametrize("order", [1, 2, 3, 7, 49, 1000])
def test_rounding_adds_no_phase_to_an_erlang(mean, order):
    (rates,) = fit.mean_variance(mean, mean**2 / order).rates
    np.testing.assert_allclose(rates, np.full(order, order / mean), rtol=1e-14)


def test_only_the_minimal_form_has_an_atom():
    assert fit.mean_variance(1, 3).cdf(0.0) == pytest.approx(0.5)
    for form in TWO_PHASE_FORMS:
        assert fit.mean_variance(1, 3, form=form).cdf(0.0) == 0


def test_named_forms_have_their_published_parameters():
    p = (4 - math.sqrt(8)) / 8
    sauer_chandy = fit.mean_variance(2, 12, form="sauer_chandy")
    np.testing.assert_allclose(sauer_chandy.probs, [p, 1 - p])
    np.testing.assert_allclose(np.ravel(sauer_chandy.rates), [p, 1 - p])
    marie = fit.mean_variance(2, 12, form="marie")
    np.testing.assert_allclose([marie.exit_probs, marie.rates], [[0, 5 / 6], [1, 1 / 6]])
    maia = fit.mean_variance(2, 12, form="maia", p=0.1)
    np.testing.assert_allclose(maia.probs, [0.1, 0.9])
    np.testing.assert_allclose(1 / np.ravel(maia.rates), [8, 4 / 3])


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((0, 1), {}, "mean is 0.0"),
        ((1, 0), {}, "variance is 0.0"),
        ((1, np.nan), {}, "variance is nan"),
        (([1, 2], 1), {}, "mean must be one number"),
        (("long", 1), {}, "mean must be made of real numbers"),
        ((1, 1e-9), {}, "100,000 phases"),
        ((1e-9, 1), {}, "same unit"),
        ((1, 3), {"form": "cox"}, "sauer_chandy"),
        ((1, 3), {"p": 0.1}, 'form="maia"'),
        ((1, 3), {"form": "maia", "p": 0.5}, "strictly between 0 and .* 0.5"),
    ],
)
def test_bad_input_is_refused(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        fit.mean_variance(*arguments, **options)


def test_tracers_are_refused():
    with pytest.raises(ValueError, match="mean is traced"):
        jax.jit(fit.mean_variance)(1.0, 2.0)
