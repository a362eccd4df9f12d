import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import phjax
from tests.cases import build


def test_the_figures_of_the_paper(x64):
    model = build("cyclic3")
    assert phjax.cost(model, "play").steps == pytest.approx(39.861538, abs=1e-6)
    converted = phjax.cost(model, "monocyclic")
    assert converted.steps == pytest.approx(3.904220, abs=1e-6)
    assert converted.logs == pytest.approx(3.944558, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "method", "worst"),
    [
        ("hyperexp2", "simple_count", (2, 1)),
        ("hyper_erlang", "simple_count", (9, 1)),
        ("coalescent10", "simple_play", (10, 9)),
        ("cyclic3", "play", (np.inf, np.inf)),
        ("cyclic3", "count", (np.inf, 3)),
        ("cyclic3", "monocyclic", (np.inf, 6)),
        ("cyclic3", "table", (1, 0)),
    ],
)
def test_the_worst_cases_of_table_one(name, method, worst):
    assert phjax.cost(build(name), method)[-2:] == worst


@pytest.mark.thorough
def test_cost_under_vmap_and_grad(x64):
    def steps(z):
        blocks = phjax.Monocyclic([1, 0], [2], [1], z)
        return phjax.cost(blocks, "monocyclic").steps + phjax.cost(blocks, "play").steps

    z = jnp.array([0.2, 0.5, 1.5])
    np.testing.assert_allclose(jax.vmap(steps)(z), [5, 8, np.nan])
    check_grads(jax.jit(steps), (0.5,), order=1)
