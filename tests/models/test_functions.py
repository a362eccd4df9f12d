import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.experimental import checkify
from scipy import stats

import phjax
from phjax.models._lowering import host_form
from tests.bits import from_bits
from tests.cases import DISTRIBUTIONS, build
from tests.exact import dense_values, erlang_values
from tests.soak.models import random_law

ERLANG4 = ([1, 0, 0, 0], 2 * (np.eye(4, k=1) - np.eye(4)))
STRUCTURED = {
    "hyper_exponential": (
        phjax.HyperExponential([0.5, 0.3], [2, 5]),
        ([0.5, 0.3], [[-2, 0], [0, -5]]),
    ),
    "hyper_erlang": (
        phjax.HyperErlang([0.5, 0.3], [2, 1], [2, 5]),
        ([0.5, 0, 0.3], [[-2, 2, 0], [0, -2, 0], [0, 0, -5]]),
    ),
    "acyclic": (
        phjax.Acyclic([0.5, 0.1, 0.3], [1, 2, 5]),
        ([0.5, 0.1, 0.3], [[-1, 1, 0], [0, -2, 2], [0, 0, -5]]),
    ),
    "monocyclic": (
        phjax.Monocyclic([0.5, 0.1, 0.3], [2, 1], [2, 4], [0.25, 0.5]),
        ([0.5, 0.1, 0.3], [[-2, 2, 0], [0.5, -2, 1.5], [0, 0, -2]]),
    ),
}


@pytest.mark.mostly_thorough("float32-cyclic3", "float64-me3")
@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_known_points_and_moments(name, dtype):
    model, case = build(name), DISTRIBUTIONS[name]
    # One length for all, so that laws of one size share their compiled functions.
    points = {key: np.resize([p[key] for p in case["points"]], 20) for key in case["points"][0]}
    tolerance = 1e-3 if dtype == np.float32 else 1e-7
    for function in ("pdf", "cdf", "sf"):
        values = getattr(model, function)(points["x"])
        assert values.dtype == dtype
        np.testing.assert_allclose(values, points[function], rtol=tolerance)
    np.testing.assert_allclose(model.sf(model.isf(points["sf"])), points["sf"], rtol=tolerance)
    moments = [model.moment(k) for k in (1, 2, 3)]
    np.testing.assert_allclose(moments, case["moments"], rtol=1e-6 if dtype == np.float32 else 1e-9)


@pytest.mark.thorough
@pytest.mark.parametrize("model", [phjax.PhaseType(*ERLANG4), phjax.HyperErlang(1, 4, 2)], ids=repr)
def test_functions_behave_as_in_scipy(model, x64):
    law = stats.gamma(4, scale=0.5)
    x = np.array([[-np.inf, -1, 0, 1e-30, 1e-3], [2, 40, 300, np.inf, np.nan]])
    for name in ("pdf", "logpdf", "cdf", "logcdf", "sf", "logsf"):
        expected = getattr(law, name)(np.where(x == np.inf, 1, x))
        expected[1, 3] = getattr(stats.expon, name)(np.inf)
        np.testing.assert_allclose(getattr(model, name)(x), expected, rtol=1e-10, err_msg=name)
    q = np.array([-0.1, 0, 1e-200, 0.3, 1 - 1e-12, 1, 1.1, np.nan])
    np.testing.assert_allclose(model.ppf(q), law.ppf(q), rtol=1e-10)
    np.testing.assert_allclose(model.isf(q), law.isf(q), rtol=1e-10)
    np.testing.assert_allclose([model.var(), model.std(), model.moment(0)], [1, 1, 1])
    s = np.array([0, 1.5, -1, 1 + 2j, -7])
    np.testing.assert_allclose(model.laplace(s), (2 / (2 + s)) ** 4, rtol=1e-12)


@pytest.mark.thorough
def test_logarithms_and_hazard_go_on_past_underflow(dtype):
    # The slow phase is never entered, and must not drown the others.
    model = phjax.PhaseType([1, 0, 0], [[-2, 2, 0], [0, -2, 0], [0, 0, -1e-3]])
    x = np.array([1, 500, 1e6, 1e12])
    np.testing.assert_allclose(model.logsf(x), np.log1p(2 * x) - 2 * x, rtol=1e-5)
    np.testing.assert_allclose(model.logpdf(x), np.log(4 * x) - 2 * x, rtol=1e-5)
    np.testing.assert_allclose(model.hazard(x), 4 * x / (1 + 2 * x), rtol=1e-5)
    np.testing.assert_allclose(build("hyperexp2").logsf(np.full(4, 1e33)), -1e32, rtol=1e-5)


@pytest.mark.thorough
def test_the_logarithms_of_a_long_chain_are_right_or_have_underflowed(dtype):
    model, law = phjax.Acyclic(np.eye(60)[0], np.ones(60)), stats.gamma(60)
    x = np.geomspace(1e-6, 1e9, 200)
    ours, exact = np.asarray(model.logpdf(x)), law.logpdf(x)
    lost = ours == -np.inf
    np.testing.assert_allclose(ours[~lost], exact[~lost], rtol=1e-4)
    assert (exact[lost] < np.log(np.finfo(dtype).tiny * 4096)).all()


@pytest.mark.parametrize("name", STRUCTURED)
def test_structured_classes_are_their_matrices(name, x64):
    model, (alpha, A) = STRUCTURED[name]
    np.testing.assert_allclose(model.alpha, alpha)
    np.testing.assert_allclose(model.A, A)
    assert model.size == len(alpha)
    x = np.array([0, 0.1, 3, 30])
    exact = np.array([dense_values(alpha, A, at) for at in x], float).T
    np.testing.assert_allclose(np.exp(host_form(model).log_values(x)), exact, rtol=1e-11)
    inverse = np.linalg.inv(-np.array(A, float))
    first, second = (alpha @ inverse).sum(), 2 * (alpha @ inverse @ inverse).sum()
    summary = jax.jit(lambda m: (m.mean(), m.var(), m.A))(model)
    np.testing.assert_allclose(summary[:2], [first, second - first**2], rtol=1e-12)
    np.testing.assert_allclose(summary[2], A)
    np.testing.assert_allclose([model.mean(), model.var()], summary[:2], rtol=1e-12)


@pytest.mark.thorough
def test_quantiles_within_an_atom_are_zero():
    for model in (build("atom_at_zero"), phjax.HyperErlang([0.6], [2], [1])):
        np.testing.assert_array_equal(model.ppf(np.array([0.1, 0.39, 0.41])) > 0, [0, 0, 1])
        assert model.cdf(0) == pytest.approx(0.4)


@pytest.mark.thorough
def test_an_erlang_of_order_100000_builds_no_matrix(dtype):
    law = stats.gamma(100_000)
    in_series = phjax.Monocyclic(np.eye(1, 100_000), [100_000], [1], [0])
    for model in (phjax.HyperErlang([1], [100_000], [1]), in_series):
        np.testing.assert_allclose([model.mean(), model.var()], law.stats(), rtol=1e-6)
        x = np.asarray(phjax.sample(jax.random.key(0), model, 5000), float)
        assert stats.kstest(x, law.cdf).pvalue > 1e-5
        with pytest.raises(ValueError, match="limit is 2048"):
            _ = model.A


def test_the_traced_variance_of_a_long_chain_does_not_cancel():
    model = phjax.Acyclic(np.eye(1, 100_000), np.full(100_000, 3.0))
    assert jax.jit(phjax.Acyclic.var)(model) == pytest.approx(100_000 / 9, rel=1e-5)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("order", "x"), [(100, 52_213.0), (1000, 152_230.0), (100_000, 2_943_061.0)]
)
def test_the_hazard_of_an_erlang_far_past_underflow(order, x):
    model = phjax.HyperErlang([1], [order], [1])
    pdf, _, sf = erlang_values([1], [order], [1], x)
    ours = model.hazard(x), -jax.grad(model.logsf)(x)
    np.testing.assert_allclose(ours, float(pdf / sf), rtol=1e-5)


@pytest.mark.parametrize(
    "model",
    [
        phjax.PhaseType([1, 0], np.diag([-1, -1e-20])),
        phjax.Coxian([0, 1], [1, 1e-20]),
        phjax.Acyclic([0, 1], [1e-20, 1]),
        phjax.HyperExponential([1, 0], [1, 1e-20]),
    ],
    ids=repr,
)
def test_a_slow_phase_that_is_never_entered_leaves_the_moments_finite(model):
    np.testing.assert_allclose(jax.jit(lambda m: (m.moment(5), m.var()))(model), [120, 1], 1e-6)
    assert model.moment(20) == pytest.approx(2432902008176640000)


@pytest.mark.thorough
def test_printed_digits_may_take_a_density_that_starts_at_zero_below_it():
    A = [[-1, 0.3333334, 0.6666667], [0, -2, 0], [0, 0, -3]]
    assert phjax.MatrixExponential([1, 0, 0], A).mean() == pytest.approx(25 / 18)
    model = phjax.MatrixExponential(
        [0.683389, -0.106987, 0.423598],
        [
            [-2.18098, 1.04121, 1.25344],
            [-3.63346, -9.25478, 12.8986],
            [-0.438589, 0.665085, -0.407247],
        ],
    )
    for method in (None, "table"):
        x = phjax.sample(jax.random.key(0), model, 5000, method=method)
        assert stats.kstest(x, model.cdf).pvalue > 1e-5
    with pytest.raises(ValueError, match="negative density at x = 0,"):
        phjax.MatrixExponential([1, 0, 0], np.add(A, np.diag([1e-4, 0, 0])))


def test_jit_keeps_the_small_differences_that_float32_would_round_away():
    repairable = phjax.PhaseType([1 - 1e-9, 0], [[-1, 1], [1e6, -1e6 - 1e-3]])
    looping = phjax.Monocyclic([1], [1], [1], [1 - 1e-10])
    mean = jax.jit(lambda model: model.mean())
    np.testing.assert_allclose(mean(repairable), 1e9 + 1001, rtol=1e-5)
    np.testing.assert_allclose(mean(looping), 1e10, rtol=1e-5)
    np.testing.assert_allclose(repairable.cdf(0.0), 1e-9, rtol=1e-5)


def test_float32_rounding_of_an_initial_vector_is_no_atom():
    alpha = jax.nn.softmax(jnp.array([0.1, 0.7, -2.0]))
    assert jax.jit(lambda a: phjax.HyperExponential(a, [1, 2, 3]).cdf(0.0))(alpha) == 0


@given(st.integers(0, 2**32))
def test_random_stiff_laws_against_mpmath(seed):
    rng = np.random.default_rng(seed)
    size = rng.integers(1, 6)
    # Powers of two make the diagonal exact.
    rates = 2.0 ** rng.integers(-15, 15, (size, size + 1)) * (rng.random((size, size + 1)) < 0.5)
    rates[np.arange(size), np.arange(size) + 1] += 2.0**-10
    np.fill_diagonal(rates, 0)
    A = (rates[:, :size] - np.diag(rates.sum(-1))) * 2.0 ** rng.integers(-40, 40)
    alpha = np.eye(size)[0]
    host = host_form(phjax.PhaseType(alpha, A))
    lower = np.array([1e-9, 0.4, 1 - 1e-15])
    x = host.quantile(lower, np.array([1 - 1e-9, 0.6, 1e-15]))
    exact = np.array([[float(mp.log(v)) for v in dense_values(alpha, A, at)] for at in x]).T
    np.testing.assert_allclose(host.log_values(x), exact, atol=1e-10)
    np.testing.assert_allclose(np.exp([*exact[1, :2], exact[2, 2]]), [1e-9, 0.4, 1e-15], rtol=1e-10)


def test_levels_and_spreads_that_float32_cannot_hold():
    model = phjax.HyperExponential([1], [1])
    np.testing.assert_allclose(model.ppf([1 - 1e-8, 1 - 2.0**-40]), [18.420681, 27.725887], 1e-6)
    np.testing.assert_allclose(model.isf(1e-300), 300 * np.log(10), rtol=1e-6)
    assert phjax.HyperExponential([1], [1e-20]).std() == pytest.approx(1e20)
    assert build("atom_at_zero").laplace(np.inf) == pytest.approx(0.4)


def test_terms_that_cancel_beyond_float32_give_the_right_value_or_none():
    rates = np.array([1, 1.01, 1.02, 1.03])
    weights = [np.prod([b / (b - a) for b in rates if b != a]) for a in rates]
    model = phjax.MatrixExponential(weights, -np.diag(rates))
    exact = float(dense_values(np.eye(4)[0], rates[:, None] * (np.eye(4, k=1) - np.eye(4)), 1)[1])
    assert model.cdf(1) == pytest.approx(exact, rel=1e-6)
    assert model.ppf(exact) == pytest.approx(1, rel=1e-6)
    with pytest.raises(ValueError, match="cancel"):
        jax.jit(model.cdf)(1.0)


def test_the_tail_of_a_very_long_chain_is_right_or_has_underflowed():
    x = np.arange(200, 900, 10.0)
    ours = np.asarray(phjax.Acyclic(np.eye(200)[0], np.ones(200)).logsf(x))
    exact = stats.gamma(200).logsf(x)
    assert (np.isclose(ours, exact, rtol=1e-4) | ((ours == -np.inf) & (exact < -78))).all()


def test_a_far_tail_that_float32_would_move_is_kept():
    rng = np.random.default_rng(0)
    basis = np.eye(12) + rng.uniform(-0.15, 0.15, (12, 12))
    basis /= basis.sum(1, keepdims=True)
    erlang = np.linalg.solve(basis, (np.eye(12, k=1) - np.eye(12)) @ basis)
    model, law = phjax.MatrixExponential(basis[0], erlang), stats.gamma(12)
    x = law.isf(1e-15)
    assert model.sf(x) == pytest.approx(1e-15, rel=1e-5, abs=0)
    with pytest.raises(ValueError, match=r"far tail.*more precision"):
        jax.jit(model.sf)(x)
    drawn = from_bits(phjax.prepare(model, "inversion"), [2**64 - 2**64 // 10**15])
    assert law.sf(drawn) == pytest.approx(1e-15, rel=1e-3, abs=0)


@pytest.mark.thorough
def test_a_traced_far_tail_that_float32_would_move_is_nan():
    draw = jax.jit(checkify.checkify(lambda model: phjax.sample(jax.random.key(0), model, 3)))
    error, x = draw(random_law(224))
    assert np.isnan(x).all()
    assert "far tail" in error.get()
    sound = random_law(146)
    for mass in (1, 1e-20, 0):
        error, x = draw(phjax.MatrixExponential(mass * sound.alpha, sound.A))
        assert error.get() is None
        assert np.isfinite(x).all()


@pytest.mark.skipif(np.finfo(np.longdouble).eps > 1e-18, reason="no extended precision here")
def test_a_far_tail_that_float64_squarings_would_move_is_kept(x64):
    model = random_law(197)
    x = float(model.isf(1e-15))
    assert float(dense_values(model.alpha, model.A, x)[2]) == pytest.approx(1e-15, rel=1e-7, abs=0)
