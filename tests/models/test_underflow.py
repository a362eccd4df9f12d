"""A parameter too small for float32 is kept or refused, and never dropped where it matters."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import phjax

TINY = 1e-50
LAWS = {
    "PhaseType": lambda: phjax.PhaseType([1, 0], [[-1, TINY], [0, -1e-3]]),
    "MatrixExponential": lambda: phjax.MatrixExponential([1, 0], [[-1, TINY], [0, -1e-3]]),
    "HyperExponential": lambda: phjax.HyperExponential([1, TINY], [1, 1e-3]),
    "GeneralizedCox": lambda: phjax.GeneralizedCox([1, TINY], [[1], [1e-3]]),
    "Acyclic": lambda: phjax.Acyclic([TINY, 1], [1e-3, 1]),
}


@pytest.mark.parametrize("name", LAWS)
def test_it_decides_the_far_tail(name):
    law = LAWS[name]()
    assert_allclose(law.logsf([1.0, 200.0]), [-1, np.log(TINY) - 0.2], rtol=1e-5)
    assert_allclose(law.hazard(200.0), 1e-3, rtol=1e-5)


@pytest.mark.parametrize("name", ["PhaseType", "HyperExponential"])
def test_traced_points_give_nan_only_where_it_matters(name):
    assert_allclose(jax.jit(LAWS[name]().logsf)(np.array([1.0, 200.0])), [-1, np.nan], rtol=1e-5)


def test_a_concrete_argument_beside_a_traced_one():
    def tail(rates):
        return phjax.HyperExponential([1, TINY], rates).logsf([1.0, 200.0])

    assert_allclose(jax.jit(tail)(np.array([1, 1e-3])), [-1, np.nan], rtol=1e-5)


@pytest.mark.thorough
def test_a_rare_mark_keeps_its_likelihood():
    process = phjax.MarkovArrivalProcess([[-1]], [[1]], [[TINY]])
    x, marks = np.ones((2, 1)), np.array([[1], [2]])
    assert_allclose(process.logpdf(x, marks), [-1, np.log(TINY) - 1], rtol=1e-6)
    assert_allclose(jax.jit(process.logpdf)(x, marks), [-1, np.nan], rtol=1e-6)


def test_a_branch_that_draws_would_lose_is_refused():
    law = phjax.PhaseType([1, 0], [[-1e-29, 1e-39], [0, -1e-29]])
    with pytest.raises(ValueError, match="float32 holds"):
        phjax.sample(jax.random.key(0), law)
