import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

import phjax
from phjax import reference
from phjax.models._lowering import arguments_of
from tests.goodness import FALSE_ALARM, binned_p_value, law_p_value

KEY = jax.random.key(3)
COXIAN = phjax.Coxian([0.1, 0.5, 0.2], [2.0, 1.0, 4.0])
BRANCHED = phjax.GeneralizedCox([0.2, 0.1, 0.6], [[3.0], [], [1.0, 5.0, 2.0]])
EDGES = np.linspace(0, 8, 33)


@pytest.mark.parametrize("model", [COXIAN, BRANCHED], ids=["coxian", "generalized"])
def test_samples_fit_with_their_atom(dtype, model):
    x = phjax.sample(KEY, model, 500_000, method="branches")
    cdf = [1 - (model.alpha @ linalg.expm(model.A * edge)).sum() for edge in EDGES]
    assert x.dtype == dtype
    assert binned_p_value(x, EDGES, cdf) > FALSE_ALARM > binned_p_value(x * 1.02, EDGES, cdf)


def test_a_branch_longer_than_one_partial_sum():
    x = phjax.sample(KEY, phjax.fit.mean_variance(600, 600), 20_000, method="branches")
    assert law_p_value(x, stats.gamma(600)) > FALSE_ALARM > law_p_value(x, stats.gamma(602))


def test_is_the_default_and_keeps_its_stream():
    whole = phjax.sample(KEY, BRANCHED, 500_000, method="branches")
    part = jax.jit(lambda model: phjax.sample(KEY, model, 5, start=20_000))(BRANCHED)
    np.testing.assert_allclose(part, whole[20_000:20_005], rtol=1e-6)


@pytest.mark.parametrize(
    ("model", "procedure"), [(COXIAN, reference.coxian), (BRANCHED, reference.branches)]
)
def test_cost_is_what_the_reference_spends(model, procedure):
    source, count = reference.CountingSource(np.random.default_rng(0).random), 4000
    x = [procedure(source, **arguments_of(model)) for _ in range(count)]
    cost = phjax.cost(model, "branches")
    spent = np.array([source.uniforms, source.logs]) / count
    # A count between 0 and 3 has a standard deviation of 1.5 at most.
    margin = stats.norm.isf(FALSE_ALARM / 2) * 1.5 / count**0.5
    np.testing.assert_allclose([cost.uniforms, cost.logs], spent, atol=margin)
    assert (cost.worst_uniforms, cost.worst_logs) == (4, 3)
    assert stats.ks_2samp(x, phjax.sample(KEY, model, 500_000)).pvalue > FALSE_ALARM


@pytest.mark.thorough
def test_gradients_reach_rates_and_probabilities():
    def mean(p):
        model = phjax.GeneralizedCox([p[0], 1 - p[0]], [[p[1]], [1.0, p[2]]])
        return phjax.sample(KEY, model, 50_000, method="branches").mean()

    slopes = jax.jit(jax.grad(mean))(jnp.array([0.4, 2.0, 1.0]))
    np.testing.assert_allclose(slopes, [-1.5, -0.1, -0.6], rtol=0.03)


def test_other_laws_are_refused():
    with pytest.raises(ValueError, match="takes a Coxian or a GeneralizedCox"):
        phjax.sample(KEY, phjax.HyperExponential([1], [1]), method="branches")
