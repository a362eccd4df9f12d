"""The functions of a discrete phase-type law, against SciPy and plain matrix powers."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import phjax
from phjax import DiscretePhaseType

ALPHA, P = np.array([0.5, 0.3, 0.1]), np.array([[0.2, 0.5, 0.1], [0, 0.3, 0.7], [0.6, 0, 0.3]])
LAW = DiscretePhaseType(ALPHA, P)
PMF = np.array([0.1, *(ALPHA @ np.linalg.matrix_power(P, n) @ (1 - P.sum(1)) for n in range(900))])
STEPS = np.arange(len(PMF))

# Compiling takes most of the time, so the first tier traces only a few of these tests.
each_way = pytest.mark.parametrize(
    "call", [lambda f: f, pytest.param(jax.jit, marks=pytest.mark.thorough)], ids=["host", "traced"]
)


def close(found, expected, dtype):
    np.testing.assert_allclose(found, expected, rtol=3e-5 if dtype == np.float32 else 1e-11)


def functions(law, k):
    return jnp.stack([law.pmf(k), law.cdf(k), law.sf(k)])


@pytest.mark.mostly_thorough("float32")
@each_way
def test_functions_and_moments_match_matrix_powers(call, dtype):
    k = STEPS[:300]
    expected = [PMF[k], PMF.cumsum()[k], PMF[::-1].cumsum()[::-1][k + 1]]
    close(call(functions)(LAW, k), expected, dtype)
    close([LAW.moment(j) for j in range(6)], [PMF @ STEPS**j for j in range(6)], dtype)
    spread = [PMF @ STEPS**3, PMF @ STEPS**2 - (PMF @ STEPS) ** 2]
    close(call(lambda law: (law.moment(3), law.var()))(LAW), spread, dtype)


@each_way
def test_skew_and_kurtosis_do_not_cancel(call, dtype):
    shape = call(lambda law: [law.var(), law.skew(), law.kurtosis()])
    for p in (4095 / 4096, 2.0**-20):
        law = DiscretePhaseType(np.eye(8)[0], (1 - p) * np.eye(8) + p * np.eye(8, k=1))
        close(shape(law), stats.nbinom(8, p).stats("vsk"), dtype)


@each_way
def test_the_other_names_of_scipy(call):
    exact, law = stats.geom(0.25), DiscretePhaseType([1], [[0.75]])
    found = call(lambda law: [law.median(), *law.interval(0.9), *law.support()])(law)
    np.testing.assert_array_equal(found, [exact.median(), *exact.interval(0.9), *exact.support()])
    d = np.array([-2.5, 0, 0.5, 3, 100.25, np.inf])
    losses = np.maximum(STEPS - d[:, None], 0) @ PMF
    close(call(DiscretePhaseType.stop_loss)(LAW, d), losses, np.float32)


@each_way
def test_points_off_the_whole_numbers(call):
    x = np.array([-np.inf, -1, -0.5, 0.5, 1.5, np.inf, np.nan])
    cdf = np.array([0, 0, 0, 0.1, PMF[:2].sum(), 1, np.nan])
    close(call(functions)(LAW, x), [0 * cdf, cdf, 1 - cdf], np.float32)


@pytest.mark.thorough
@each_way
def test_a_quantile_of_a_rounded_cdf_is_its_point(call, dtype):
    k = STEPS[:60]
    back = call(lambda law, k: (law.ppf(law.cdf(k)), law.isf(law.sf(k))))(LAW, k)
    np.testing.assert_array_equal(back, [k, k])
    np.testing.assert_array_equal(LAW.ppf([0, 1, -0.1, 1.1]), [0, np.inf, np.nan, np.nan])


@each_way
def test_a_mean_of_1e9_keeps_its_digits(call, dtype):
    p, k = 2.0**-30, np.array([1, 1000, 10**9, 2**31 - 1])
    law, exact = DiscretePhaseType([1], [[1 - p]]), stats.geom(p)
    close(call(functions)(law, k), [exact.pmf(k), exact.cdf(k), exact.sf(k)], dtype)
    close([law.mean(), law.var()], exact.stats(), dtype)
    close(law.logsf(1e15), exact.logsf(1e15), dtype)
    close(law.isf([0.3, 1e-100]), np.ceil(np.log([0.3, 1e-100]) / np.log1p(-p)), dtype)


@pytest.mark.thorough
def test_many_points_give_the_values_of_few(x64):
    k = np.arange(2**17 + 2)[::-1].reshape(2, -1)
    close(LAW.logpmf(k)[:, -9:], LAW.logpmf(k[:, -9:]), np.float64)


def test_a_periodic_chain_tells_odd_from_even_past_float32():
    even = DiscretePhaseType([1, 0], [[0, 1], [1 - 2.0**-30, 0]])
    k = np.array([10**9, 10**9 + 1])
    for evaluate in (functions, jax.jit(functions)):
        close(evaluate(even, k)[0], [stats.geom(2.0**-30).pmf(k[0] // 2), 0], np.float32)


@pytest.mark.thorough
def test_a_traced_law_tells_concrete_counts_apart_past_float32():
    even, k = DiscretePhaseType([1, 0], [[0, 1], [1 - 2.0**-30, 0]]), [10**9, 10**9 + 1]
    found = jax.jit(lambda law: law.pmf(k))(even)
    close(found, [stats.geom(2.0**-30).pmf(k[0] // 2), 0], np.float32)


@pytest.mark.thorough
def test_far_tails_ignore_a_slow_phase_that_is_never_entered():
    law = DiscretePhaseType([1, 0], np.diag([0.01, 0.999]))
    close(jax.jit(DiscretePhaseType.logpmf)(law, 10**6), stats.geom(0.99).logpmf(10**6), np.float32)


def test_a_constant_has_no_variance_and_a_finite_support():
    five = DiscretePhaseType(np.eye(5)[0], np.eye(5, k=1))
    assert (five.mean(), five.var(), five.moment(3)) == (5, 0, 125)
    np.testing.assert_array_equal(five.ppf([0, 1e-300, 0.5, 1]), 5)
    np.testing.assert_array_equal(five.logpmf([4, 5, 6, 99]), [-np.inf, 0, -np.inf, -np.inf])


@pytest.mark.thorough
def test_gradients_match_closed_forms(x64):
    def values(p):
        law = DiscretePhaseType([1, 0], jnp.array([[1 - p, p], [0, 1 - p]]))
        return jnp.array([law.logpmf(40), law.mean(), law.var()])

    p = 0.1
    expected = [2 / p - 38 / (1 - p), -2 / p**2, -4 / p**3 + 2 / p**2]
    close(jax.jit(jax.jacrev(values))(p), expected, np.float64)


@pytest.mark.parametrize(
    ("alpha", "P", "message"),
    [
        ([1, 0], [[-2, 1], [0, -1]], "PhaseType takes a matrix of rates"),
        ([1, 0], [[0.7, 0.7], [0.1, 0.1]], "row .0. of P sums to 1.4.*transposed"),
        ([1, 0], [[0.5, 0.5], [0, 1]], "no path to absorption"),
        ([1], [[0.5, 0.5], [0, 1]], "P still holds the absorbing state"),
        ([[0.5, 0], [0, 0.5]], [1, 0], "swapped"),
    ],
    ids=["rates", "transposed", "closed", "absorbing", "swapped"],
)
def test_bad_parameters_are_named(alpha, P, message):
    with pytest.raises(ValueError, match=message):
        DiscretePhaseType(alpha, P)


def test_what_needs_a_density_is_refused():
    for name in ("pdf", "logpdf", "hazard"):
        with pytest.raises(ValueError, match="pmf"):
            getattr(LAW, name)(1)
    with pytest.raises(ValueError, match="DiscretePhaseType"):
        phjax.Truncated(LAW, 1, 5)


def test_files_and_pickles_keep_the_law(tmp_path):
    law = DiscretePhaseType([0.9], [[1 - 1e-12]])
    phjax.save(law, tmp_path / "law.json")
    for copy in (phjax.load(tmp_path / "law.json"), pickle.loads(pickle.dumps(law))):
        assert type(copy) is DiscretePhaseType
        assert copy.mean() == law.mean()
