import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro import distributions as dist
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO
from scipy import stats

import phjax
from phjax.adapters import NumPyroDistribution
from tests.goodness import FALSE_ALARM, law_p_value
from tests.release import subjects

KEY = jax.random.key(0)
RATES = np.array([[0.5], [4.0]])
DATA = np.random.default_rng(0).exponential(0.5, 40)
# The rate's posterior under a Gamma(1, 1) prior.
POSTERIOR = stats.gamma(1 + len(DATA), scale=1 / (1 + DATA.sum()))


def exponential(rate, mass=1.0):
    return phjax.HyperExponential([mass], [rate])


def batch():
    return NumPyroDistribution(jax.vmap(jax.vmap(exponential))(RATES))


def observed_model(data=DATA, law=exponential):
    rate = numpyro.sample("rate", dist.Gamma(1.0, 1.0))
    with numpyro.plate("times", len(DATA)):
        numpyro.sample("x", NumPyroDistribution(law(rate)), obs=data)


def nuts(model):
    chain = MCMC(NUTS(model), num_warmup=200, num_samples=1500, progress_bar=False)
    chain.run(KEY)
    return chain.get_samples()


def test_one_model_keeps_its_stream():
    model = exponential(2.0)
    law = NumPyroDistribution(model)
    assert (law.batch_shape, law.event_shape, law.has_rsample) == ((), (), True)
    np.testing.assert_array_equal(law.sample(KEY, (3, 2)), phjax.sample(KEY, model, (3, 2)))
    assert law.log_prob(0.0) == pytest.approx(np.log(2))


def test_a_batch_draws_independently_from_each_law():
    samples = np.asarray(batch().sample(KEY, (20_000,)))
    assert samples.shape == (20_000, 2, 1)
    for column, rate in zip(samples[..., 0].T, RATES[:, 0], strict=True):
        assert law_p_value(column, stats.expon(scale=1 / rate)) > FALSE_ALARM
        assert law_p_value(column, stats.expon(scale=1.1 / rate)) < FALSE_ALARM
    assert stats.spearmanr(*samples[..., 0].T).pvalue > FALSE_ALARM


@pytest.mark.parametrize("shape", [(), (4, 2, 3)])
def test_a_batch_broadcasts_as_numpyro_does(shape):
    x = np.random.default_rng(1).uniform(size=shape)
    found = jax.jit(lambda law: (law.log_prob(x), law.mean, law.variance))(batch())
    expected = stats.expon.logpdf(x, scale=1 / RATES), 1 / RATES, RATES**-2
    for ours, theirs in zip(found, expected, strict=True):
        assert ours.shape == theirs.shape
        np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-6)


def test_a_bounded_law_has_its_interval():
    law = NumPyroDistribution(phjax.bounded.Uniform(-1, 3))
    assert (law.support.lower_bound, law.support.upper_bound) == (-1, 3)
    assert (law.cdf(0.0), law.icdf(0.75)) == pytest.approx((0.25, 2))


@pytest.mark.parametrize("name", ["Coxian", "GeneralizedCox", "Normal", "Tabulated"])
def test_the_batch_shape_and_support_of_other_classes(name):
    model = subjects.model(name)
    atom = name.endswith(("Coxian", "Cox"))
    stacked = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (2, 1, *leaf.shape)), model)
    assert NumPyroDistribution(model, atom=atom).batch_shape == ()
    law = NumPyroDistribution(stacked, atom=atom)
    assert law.batch_shape == (2, 1)
    assert np.all(law.support(1.0)) and not np.any(law.support(-0.2))


def test_an_atom_must_be_declared():
    with pytest.raises(ValueError, match=r"atom of 0\.25 at zero; pass atom=True"):
        NumPyroDistribution(exponential(2.0, 0.75))
    assert np.isnan(jax.jit(lambda p: NumPyroDistribution(exponential(2.0, p)).log_prob(1.0))(0.75))


def test_observed_zeros_count_by_their_mass():
    def likelihood(mass):
        law = NumPyroDistribution(exponential(2.0, mass), atom=True)
        return law.log_prob(np.array([0.0, 1.0])).sum()

    value, slope = jax.jit(jax.value_and_grad(likelihood))(0.75)
    assert value == pytest.approx(np.log(0.25) + np.log(0.75 * 2) - 2, rel=1e-5)
    assert slope == pytest.approx(-1 / 0.25 + 1 / 0.75, rel=1e-5)


def test_a_latent_atom_is_refused():
    with pytest.raises(ValueError, match="cannot be a latent site"):
        nuts(lambda: numpyro.sample("x", NumPyroDistribution(exponential(2.0, 0.5), atom=True)))


@pytest.mark.thorough
def test_nuts_finds_a_conjugate_posterior():
    def model():
        # The exponential prior is the Gamma(1, 1), as a latent site.
        rate = numpyro.sample("rate", NumPyroDistribution(exponential(1.0)))
        with numpyro.plate("times", len(DATA)):
            numpyro.sample("x", NumPyroDistribution(exponential(rate)), obs=DATA)

    assert law_p_value(nuts(model)["rate"][::5], POSTERIOR) > FALSE_ALARM


def test_svi_trains_a_guide_through_its_samples():
    def guide():
        rate = numpyro.param("rate", 0.5, constraint=dist.constraints.positive)
        numpyro.sample("x", NumPyroDistribution(exponential(rate)))

    def model():
        numpyro.sample("x", dist.Exponential(3.0))

    training = SVI(model, guide, numpyro.optim.Adam(0.02), Trace_ELBO(num_particles=64))
    assert training.run(KEY, 500, progress_bar=False).params["rate"] == pytest.approx(3, rel=0.1)


@pytest.mark.slow
def test_nuts_with_a_dense_matrix():
    def dense(rate):
        # Both phases exit at the same rate, so this is an exponential.
        return phjax.PhaseType([0.3, 0.7], [[-rate - 1, 1], [2, -rate - 2]])

    rates = nuts(lambda: observed_model(law=dense))["rate"]
    assert law_p_value(rates[::5], POSTERIOR) > FALSE_ALARM


@pytest.mark.slow
def test_predictive_draws_fill_the_plate():
    x = Predictive(observed_model, {"rate": jnp.full(100, 2.0)})(KEY, None)["x"]
    assert x.shape == (100, len(DATA))
    assert law_p_value(x, stats.expon(scale=0.5)) > FALSE_ALARM


def test_censored_times_count_by_their_survival_however_far_out():
    times, censored = np.array([0.0, 0.5, 3.0, 400.0]), np.array([True, False, True, True])

    def likelihood(rate):
        law = NumPyroDistribution(phjax.HyperErlang([1.0], [2], [rate]), censored=censored)
        return law.log_prob(times).sum()

    # The survival function is (1 + rt) exp(-rt), and the density r**2 t exp(-rt).
    value, slope = jax.jit(jax.value_and_grad(likelihood))(2.0)
    bounds = times[censored]
    assert value == pytest.approx(np.log1p(2 * bounds).sum() + np.log(2) - 2 * times.sum())
    assert slope == pytest.approx((bounds / (1 + 2 * bounds)).sum() + 1 - times.sum(), rel=1e-5)


def test_censoring_broadcasts_and_leaves_samples_independent():
    law = NumPyroDistribution(batch().model, censored=[0, 1, 0])
    assert law.batch_shape == law.mean.shape == law.cdf(1.0).shape == (2, 3)
    np.testing.assert_allclose(law.log_prob(1.0), np.log(RATES) * [1, 0, 1] - RATES, rtol=1e-5)
    samples = law.sample(KEY, (4,))
    assert (samples.shape, len(np.unique(samples))) == ((4, 2, 3), 24)
    twin = pickle.loads(pickle.dumps(law))
    np.testing.assert_array_equal(twin.log_prob(1.0), law.log_prob(1.0))


def test_a_distribution_passes_through_vmap_and_grad():
    laws = jax.vmap(lambda rate: NumPyroDistribution(exponential(rate)))(RATES[:, 0])
    assert laws.batch_shape == (2,)
    np.testing.assert_allclose(jax.vmap(lambda law: law.mean)(laws), 1 / RATES[:, 0])
    slopes = jax.grad(lambda law: law.mean.sum())(laws)
    np.testing.assert_allclose(slopes.model.rates, -(RATES**-2))


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="must be a distribution"):
        NumPyroDistribution([1.0])
    with pytest.raises(ValueError, match="unknown"):
        NumPyroDistribution(exponential(1.0), method="fast")
    with pytest.raises(ValueError, match="censored must be True where"):
        NumPyroDistribution(exponential(1.0), censored=[0.5, 2.0])
    with pytest.raises(ValueError, match="discrete law has no density"):
        NumPyroDistribution(phjax.DiscretePhaseType([1.0], [[0.5]]))
