"""Valid calls work under JAX's check for NaN, with donated buffers, and on abstract leaves."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import phjax
from phjax import bounded

KEY = jax.random.key(0)
MODELS = {
    "PhaseType": lambda: phjax.PhaseType([0.5, 0.5], [[-2, 1], [1, -3]]),
    "HyperErlang": lambda: phjax.HyperErlang([0.5, 0.5], [1, 2], [1, 2]),
    "GeneralizedCox": lambda: phjax.GeneralizedCox([0.5, 0.5], [[1], [2, 3]]),
    "Uniform": lambda: bounded.Uniform(0, 1),
    "Weibull": lambda: bounded.Weibull(0, 1, 0.3),
    "Tabulated": lambda: bounded.Tabulated([0, 0.5, 1], [0, 1, 3]),
    "MarkovArrivalProcess": lambda: phjax.MarkovArrivalProcess([[-1]], [[1]]),
}


@pytest.mark.parametrize("name", ["HyperErlang", "Uniform", "Weibull", "Tabulated"])
def test_no_function_trips_over_another_ones_nan_or_infinity(name):
    with jax.debug_nans(True), jax.debug_infs(True):
        assert_allclose(MODELS[name]().cdf([-1.0, 1e4]), [0, 1])


@pytest.mark.parametrize("method", ["auto", None])
def test_a_law_outlives_its_donated_sampler(method):
    law = MODELS["HyperErlang"]()
    before = phjax.prepare(law, method).sample(KEY, 3)
    overwrite = jax.jit(lambda tree: jax.tree.map(lambda x: x + x, tree), donate_argnums=0)
    for _ in range(2):
        overwrite(phjax.prepare(law, method))
        assert_array_equal(phjax.prepare(law, method).sample(KEY, 3), before)


@pytest.mark.parametrize("name", MODELS)
def test_a_model_with_placeholders_prints(name):
    model = MODELS[name]()
    for tree in jax.eval_shape(lambda: model), jax.tree.map(np.shape, model):
        assert repr(tree).startswith(name)
