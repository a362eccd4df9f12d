import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from jax.test_util import check_grads
from scipy import stats

from phjax import MarkovArrivalProcess, RationalArrivalProcess
from tests.cases import PROCESSES, build
from tests.processes import BURSTY, RESTLESS, balanced, erlang_renewal, likelihood

MARKED = np.array(PROCESSES["marked_map"]["matrices"])
TWO_CLASSES = balanced(np.zeros((2, 2)), np.diag([1, 2]))


def figures(process):
    law = process.marginal()
    return {
        "stationary": process.stationary(),
        "moments": jnp.stack([1 / process.rate(), law.moment(2)]),
        "autocorrelation": process.autocorrelation(np.arange(1, 4)),
        "mark_probabilities": process.mark_probabilities(),
    }


@pytest.mark.parametrize("name", PROCESSES)
def test_listed_figures(name, x64):
    for figure, value in figures(build(name)).items():
        np.testing.assert_allclose(value, PROCESSES[name][figure], rtol=1e-10)


@pytest.mark.thorough
def test_traced_figures_keep_exit_rates_that_float32_would_cancel():
    process = MarkovArrivalProcess(*RESTLESS)
    # The two fast phases act as one of rate 2, which is left at rate 1/2 and entered at rate 1.
    assert process.rate() == pytest.approx(2 * 2 / 3 + 0.1 / 3, rel=1e-6)
    for figure, value in jax.jit(figures)(process).items():
        np.testing.assert_allclose(value, figures(process)[figure], rtol=1e-4)


def test_transient_and_rare_phases(x64):
    hidden = [[0, 1, 0], [0, 0, 1e-200], [0, 1, 0]]
    vector = MarkovArrivalProcess(*balanced(hidden, np.eye(3))).stationary()
    np.testing.assert_allclose(vector, [0, 1, 1e-200], rtol=1e-12)


def test_lags(x64):
    process = build("mmpp2")
    first, second, _ = PROCESSES["mmpp2"]["autocorrelation"]
    far = first * (second / first) ** 299
    found = process.autocorrelation([[0, 1], [-1, 300]])
    np.testing.assert_allclose(found, [[1, first], [first, far]], rtol=1e-8)
    assert jax.jit(process.autocorrelation)(300) == pytest.approx(far, rel=1e-8)
    with pytest.raises(ValueError, match="lag must hold whole numbers"):
        process.autocorrelation(1.5)


@pytest.mark.thorough
def test_logpdf_against_matrix_exponentials(x64):
    rng = np.random.default_rng(0)
    x, marks = rng.exponential(size=(3, 20)), rng.integers(1, 3, (3, 20))
    expected = [likelihood(MARKED, [0.5, 0.5], *path) for path in zip(x, marks, strict=True)]
    np.testing.assert_allclose(build("marked_map").logpdf(x, marks), expected, rtol=1e-12)
    # The same process in another basis.
    np.testing.assert_allclose(build("marked_rap").logpdf(x, marks), expected, rtol=1e-12)
    started = MarkovArrivalProcess(*MARKED, initial=[0, 1])
    assert started.logpdf(x[0]) == pytest.approx(likelihood(MARKED, [0, 1], x[0]), rel=1e-12)
    with pytest.raises(ValueError, match=r"marks\[0, 0\] is 0; .* from 1 to 2"):
        started.logpdf(x, 0 * marks)


def test_logpdf_of_long_paths_far_into_both_tails():
    x = np.random.default_rng(1).gamma(3, size=(4, 5001))
    x[0, :2], x[1, 7], x[2, 7], x[3, 7] = (1e-9, 5000), -1, np.nan, 0
    found = MarkovArrivalProcess(*erlang_renewal(3)).logpdf(x)
    expected = [stats.gamma(3).logpdf(x[0]).sum(), -np.inf, np.nan, -np.inf]
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def differentiable(kind, matrices):
    """The diagonal follows the other entries, so that every direction is a valid one."""
    process = kind(matrices[0] - jnp.diag(matrices.sum((0, 2))), *matrices[1:])
    x = jnp.array([0.3, 0.0, 2.0, 40.0])
    return process.logpdf(x) + process.rate() + process.autocorrelation(2) + process.stationary()[0]


@pytest.mark.thorough
def test_gradient_with_repeated_eigenvalues_and_zero_entries(x64):
    matrices = balanced(np.eye(3, k=1), [[0.5, 0, 0], [0, 0.5, 0], [1.5, 0, 0]])
    function = jax.jit(jax.value_and_grad(lambda m: differentiable(MarkovArrivalProcess, m)))
    value, gradient = function(matrices)
    for index in np.ndindex(matrices.shape):
        step = np.zeros(matrices.shape)
        step[index] = 1e-7
        slope = (function(matrices + step)[0] - value) / 1e-7
        assert float(gradient[index]) == pytest.approx(float(slope), rel=1e-3, abs=1e-5)
    assert np.isfinite(function(RESTLESS)[1]).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["marked_map", "rap3"])
def test_second_derivatives_in_both_modes(name, x64):
    process = build(name)
    matrices = process.matrices + 0.01 * (process.matrices == 0)
    function = jax.jit(lambda m: differentiable(type(process), m))
    check_grads(function, (matrices,), order=2, eps=1e-6, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(
    ("kind", "matrices", "initial", "message"),
    [
        (MarkovArrivalProcess, [MARKED], None, r"Unpack a list with \*matrices"),
        (MarkovArrivalProcess, [MARKED[0], np.eye(3)], None, r"D1 has shape \(3, 3\)"),
        (MarkovArrivalProcess, [*MARKED, [0.5, 0.5]], None, "passed as initial="),
        (MarkovArrivalProcess, BURSTY.transpose(0, 2, 1), None, "transposed"),
        (MarkovArrivalProcess, MARKED[:2], None, r"row \[0\] of D0 \+ D1 sums to -1"),
        (MarkovArrivalProcess, [[[-1]], [[2]], [[-1]]], None, r"D2\[0, 0\] is -1"),
        (MarkovArrivalProcess, [[[-1]], [[np.nan]]], None, r"D1\[0, 0\] is nan"),
        (MarkovArrivalProcess, balanced(1 - np.eye(2), np.zeros((2, 2))), None, "no path to an"),
        (MarkovArrivalProcess, MARKED, [1], "initial has 1 entries"),
        (MarkovArrivalProcess, MARKED, [0.5, 0.4], "initial sums to 0.9"),
        (MarkovArrivalProcess, MARKED, [2, -1], r"initial\[1\] is -1"),
        (MarkovArrivalProcess, TWO_CLASSES, None, "not unique"),
        (MarkovArrivalProcess, np.ones((1026, 1, 1)), None, "1024 marks"),
        (RationalArrivalProcess, TWO_CLASSES, None, "not unique"),
        (RationalArrivalProcess, [[[1]], [[-1]]], None, "H0 has an eigenvalue"),
        (RationalArrivalProcess, TWO_CLASSES, [3, -2], "initial and H0 give a negative density"),
    ],
)
def test_bad_arguments(kind, matrices, initial, message):
    with pytest.raises(ValueError, match=message):
        kind(*matrices, initial=initial)


def test_a_given_start_needs_no_stationary_vector():
    process = MarkovArrivalProcess(*TWO_CLASSES, initial=[[0.25, 0.75]])
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(process)).initial, [0.25, 0.75])
    with pytest.raises(ValueError, match="not unique"):
        process.rate()


def test_printed_rounding_is_accepted():
    assert MarkovArrivalProcess([[-1 / 3]], [[0.333333]]).rate() == pytest.approx(0.333333)


def test_traced_bad_input_gives_nan_and_a_message():
    rate = jax.jit(checkify.checkify(lambda m: MarkovArrivalProcess(*m).rate()))
    error, value = rate(MARKED * np.array([1, 1, 2])[:, None, None])
    assert np.isnan(value)
    assert "every row must sum to 0" in error.get()
    assert rate(MARKED)[0].get() is None
