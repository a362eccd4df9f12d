"""The continuous families, judged by scipy.stats with parameters that SciPy solves for."""

from functools import cache
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import phjax
from phjax import bounded, reference
from phjax.models._lowering import arguments_of, host_form
from tests.goodness import FALSE_ALARM, law_p_value

KEY = jax.random.key(6)
COUNT = 200_000


def with_mean(family, mean, low, high):
    return family(optimize.brentq(lambda p: family(p).mean() - mean, low, high, xtol=1e-14))


def cut_gamma(shape, start, end):
    """A gamma law on [0, 25], laid from `start` to `end` in either direction."""
    law, unit = stats.gamma(shape), (end - start) / 25
    total = law.cdf(25)
    m1, m2 = shape * stats.gamma(shape + 1).cdf(25), shape * (shape + 1) * law.cdf(25)
    m1, m2 = m1 / total, m2 * stats.gamma(shape + 2).cdf(25) / total**2

    def flip(p):
        return p if unit > 0 else 1 - p

    return SimpleNamespace(
        pdf=lambda x: law.pdf((x - start) / unit) / total / abs(unit),
        cdf=lambda x: flip(law.cdf((x - start) / unit) / total),
        ppf=lambda p: start + unit * law.ppf(flip(p) * total),
        mean=lambda: start + unit * m1,
        var=lambda: unit**2 * (m2 - m1**2),
    )


def cut_weibull(shape, scale):
    return stats.truncweibull_min(shape, 0, 10 / scale, scale=scale)


# Named for the report's figures.
MODELS = {
    "1": bounded.Uniform(0, 10),
    "3": bounded.Exponential(0, 10, 2),
    "5": bounded.Normal(0.2, 0.5, 0.3, 0.06),
    "7": bounded.Gamma(2, 7, 2.8),
    "7 mirrored": bounded.Gamma(2, 7, 6.2),
    "9": bounded.Weibull(0, 10, 7),
    "far tail": bounded.Normal(8, 9, 0, 1),
    "given shape": bounded.Weibull(0, 10, 6, shape=2),
}
JUDGES = {
    "1": lambda: stats.uniform(0, 10),
    "3": lambda: with_mean(lambda s: stats.truncexpon(10 / s, scale=s), 2, 1, 5),
    "5": lambda: stats.truncnorm(-0.1 / 0.06, 0.2 / 0.06, 0.3, 0.06),
    "7": lambda: with_mean(lambda a: cut_gamma(a, 2, 7), 2.8, 1, 9),
    "7 mirrored": lambda: with_mean(lambda a: cut_gamma(a, 7, 2), 6.2, 1, 9),
    "9": lambda: with_mean(lambda a: cut_weibull(a, 10 * 1000 ** (-1 / a)), 7, 10, 30),
    "far tail": lambda: stats.truncnorm(8, 9),
    "given shape": lambda: with_mean(lambda s: cut_weibull(2, s), 6, 5, 50),
}
each_model = pytest.mark.parametrize("name", MODELS)


@cache
def judge(name):
    return JUDGES[name]()


@each_model
def test_host_functions_match_scipy(x64, name):
    model, law = MODELS[name], judge(name)
    levels = np.array([1e-4, 0.01, 0.3, 0.5, 0.8, 0.999])
    x = law.ppf(levels)
    np.testing.assert_allclose(host_form(model).quantile(levels, 1 - levels), x, rtol=1e-10)
    values = np.exp(host_form(model).log_values(x))
    np.testing.assert_allclose(values, [law.pdf(x), levels, 1 - levels], rtol=1e-8)
    np.testing.assert_allclose([model.mean(), model.var()], [law.mean(), law.var()], rtol=1e-9)
    assert float(model.moment(2)) == pytest.approx(law.var() + law.mean() ** 2, rel=1e-10)


@pytest.mark.parametrize("name", ["1", "3", "5", "7 mirrored", "9"])
def test_float32_functions_match_scipy(name):
    model, law = MODELS[name], judge(name)
    x = np.array([model.low - 1, model.low, *law.ppf(np.array([0.1, 0.6])), model.high])
    np.testing.assert_allclose(model.pdf(x), [0, *law.pdf(x[1:])], rtol=1e-4, atol=1e-30)
    np.testing.assert_allclose(model.cdf(x), [0, 0, 0.1, 0.6, 1], rtol=1e-4)


@pytest.mark.mostly_thorough("None-1", "None-3")
@each_model
@pytest.mark.parametrize("method", [None, "auto"])
def test_samples_fit_stay_inside_and_have_the_mean(name, method):
    model, law = MODELS[name], judge(name)
    x = np.asarray(phjax.sample(KEY, model, COUNT, method=method), float)
    assert law_p_value(x, law) > FALSE_ALARM
    assert model.low <= x.min() and x.max() <= model.high
    assert abs(x.mean() - law.mean()) < stats.norm.isf(FALSE_ALARM / 2) * (law.var() / COUNT) ** 0.5
    assert law_p_value(x + 0.03 * law.var() ** 0.5, law) < FALSE_ALARM


@each_model
def test_the_reference_draws_the_same_law(x64, name):
    model, source = MODELS[name], np.random.default_rng(1).random
    family = type(model).__name__.lower()
    natural = {"exponential": ["rate"], "normal": ["loc", "scale"], "gamma": ["shape"]}
    natural |= {"weibull": ["shape", "scale"], "uniform": []}
    arguments = {key: float(getattr(model, key)) for key in ("low", "high", *natural[family])}
    arguments |= {"mirrored": True} if "mirrored" in name else {}
    x = [getattr(reference, family)(source, **arguments) for _ in range(2000)]
    assert law_p_value(x, judge(name)) > FALSE_ALARM


def test_the_default_weibull_shape_is_the_reports():
    assert round(float(MODELS["9"].shape)) == 21


@pytest.mark.parametrize(
    "model",
    [
        *(bounded.Gamma(0, 1, mean) for mean in (1e-7, 0.002, 0.039, 0.041, 0.5, 0.51)),
        *(bounded.Exponential(-1, 0, mean) for mean in (-0.999, -0.500001)),
        *(bounded.Weibull(0, 1, *rest) for rest in ([1e-6], [0.99], [0.3, 0.5], [0.1, 100])),
        bounded.Normal(0, 1e9, 0, 1),
        bounded.Normal(0, 10, 5, 1),
        bounded.Normal(-1001, -1000, 0, 1),
        bounded.Normal(0, 1e-6, 3, 1),
    ],
    ids=repr,
)
def test_both_tails_and_the_mean_hold_at_extreme_parameters(model):
    host, tails = host_form(model), np.geomspace(1e-18, 0.49, 60)
    for side, levels in (1, (tails, 1 - tails)), (2, (1 - tails, tails)):
        x = host.quantile(*levels)
        logs, normal = np.exp(host.log_values(x)), abs(x) > 1e-300
        rounding = 1e-14 * logs[0][normal] * abs(x[normal])
        assert (abs(logs[side] - tails)[normal] <= 1e-12 * tails[normal] + rounding).all()
    if hasattr(model, "given_mean"):
        x, weights = host.quadrature()
        assert weights @ x == pytest.approx(model.given_mean, rel=1e-12)


def test_a_normal_quantile_beside_an_end_keeps_its_digits():
    for loc in np.linspace(-4, 4, 33):
        x = host_form(bounded.Normal(0, 0.5, loc, 1)).quantile(np.array([1e-25]), np.ones(1))
        density = stats.truncnorm(-loc, 0.5 - loc, loc).pdf(0)
        np.testing.assert_allclose(x, 1e-25 / density, rtol=1e-12)


def test_normal_quantiles_hold_at_every_depth_of_the_tail(dtype):
    lows, levels = np.arange(0, 50, 0.125), np.array([0.1, 0.9])
    x = jax.vmap(lambda low: bounded.Normal(0, 1, -low, 1).ppf(levels))(lows)
    expected = stats.truncnorm(lows[:, None], lows[:, None] + 1).ppf(levels) - lows[:, None]
    np.testing.assert_allclose(x, expected, rtol=1e-5 if dtype == np.float32 else 1e-10)


def test_draws_that_pile_up_at_an_end_stay_inside_in_float32():
    # In float32 both 0.7 and 1.1 round outwards.
    for mean in 0.601, 0.999:
        x = np.asarray(phjax.sample(KEY, bounded.Gamma(0.6, 1, mean, offset=0.1), COUNT), float)
        assert x.min() >= 0.7 and x.max() <= 1.1
        assert min(x.min() - 0.7, 1.1 - x.max()) < 2e-7


@each_model
def test_the_offset_is_added_to_every_draw(name):
    model = MODELS[name]
    moved = type(model)(**arguments_of(model) | {"offset": -3})
    x = phjax.sample(KEY, model, COUNT)
    np.testing.assert_allclose(phjax.sample(KEY, moved, COUNT), x - 3, atol=3e-6)
    assert float(moved.mean()) == pytest.approx(judge(name).mean() - 3, abs=1e-6)


def test_a_draw_depends_on_its_index_alone():
    def draw(mean):
        return phjax.sample(KEY, bounded.Gamma(2, 7, mean), 50, start=1000)

    expected = [phjax.sample(KEY, MODELS[name], COUNT)[1000:1050] for name in ("7", "7 mirrored")]
    traced = jax.jit(jax.vmap(draw))(jnp.array([2.8, 6.2, 8.0]))
    np.testing.assert_allclose(traced[:2], expected, rtol=1e-6)
    assert np.isnan(traced[2]).all()


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("family", "point"),
    [
        (bounded.Exponential, [1, 10, 3]),
        pytest.param(bounded.Normal, [0, 2, 0, 1.5], marks=pytest.mark.slow),
        (bounded.Gamma, [2, 7, 5]),
        pytest.param(bounded.Uniform, [1, 3], marks=pytest.mark.slow),
        pytest.param(bounded.Normal, [8, 9, 0, 1], marks=pytest.mark.slow),
        pytest.param(bounded.Gamma, [0, 1, 0.02], marks=pytest.mark.slow),
        pytest.param(bounded.Weibull, [0, 10, 7], marks=pytest.mark.slow),
        pytest.param(bounded.Weibull, [0, 10, 6, 2], marks=pytest.mark.slow),
        pytest.param(bounded.Weibull, [0, 10, 1, 2], marks=pytest.mark.slow),
    ],
)
def test_gradients_match_finite_differences(x64, family, point):
    def build(p):
        return family(*p[:-1], offset=p[-1])

    point, levels = np.array([*point, 0.5]), np.array([0.02, 0.4, 0.9])
    slopes = jax.jit(jax.jacrev(lambda p: build(p).ppf(levels)))(point)
    for slope, step in zip(slopes.T, 1e-6 * np.eye(len(point)), strict=True):
        ends = [
            host_form(build(p)).quantile(levels, 1 - levels) for p in (point - step, point + step)
        ]
        np.testing.assert_allclose(slope, (ends[1] - ends[0]) / 2e-6, rtol=1e-6, atol=1e-8)


def test_the_gradient_of_the_sample_mean_in_the_mean_is_one():
    slope = jax.grad(lambda mean: phjax.sample(KEY, bounded.Weibull(0, 10, mean), 8000).mean())
    assert float(jax.jit(slope)(7.0)) == pytest.approx(1, abs=0.01)


def test_families_by_name():
    assert repr(bounded.by_name("Gamma", 2, 7, mean=2.8)) == repr(MODELS["7"])
    assert isinstance(bounded.by_name("generic", [0, 1], [2, 3]), bounded.Tabulated)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("uniform", 3, 1), "high - low is -2"),
        (("uniform", 0, np.inf), "high is inf"),
        (("exponential", 0, 10, 7), "below the middle of the interval, here 5"),
        (("gamma", 2, 7, 7), "mean is 7; it must lie strictly between"),
        (("gamma", 2, 7, np.nan), "^mean is nan"),
        (("gamma", 2, 7, [3, 4]), "^mean must be a number"),
        (("weibull", 0, 10, 8, 2), "needs a shape above 4"),
        (("weibull", 0, 10, 1, -2), "^shape is -2"),
        (("normal", 0, 1, 0, 0), "scale is 0"),
        (("beta", 0, 1), "one of uniform, exponential"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        bounded.by_name(*arguments)
