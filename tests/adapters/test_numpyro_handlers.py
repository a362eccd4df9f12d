"""Under each handler and wrapper, an exponential law of ours does what NumPyro's own does."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro import distributions as dist
from numpyro import handlers
from numpyro.contrib.control_flow import cond, scan
from numpyro.infer import SVI, Predictive, Trace_ELBO, log_likelihood
from numpyro.infer.autoguide import AutoNormal
from numpyro.infer.util import log_density

import phjax
from phjax.adapters import NumPyroDistribution

KEY = jax.random.key(0)
HALVES = dist.Categorical(np.array([0.5, 0.5]))
CENSORED = np.array([True, False, True])


def wrapped(build):
    def make(rate, **options):
        each = build
        for _ in jnp.shape(rate):
            each = jax.vmap(each)
        return NumPyroDistribution(each(jnp.asarray(rate)), **options)

    return make


# Two equal branches, so that its leaves do not broadcast with a plate of three by accident.
ours = wrapped(lambda rate: phjax.HyperExponential([0.25, 0.75], [rate, rate]))
# Both phases exit at the same rate. Its leaves have none, one and two axes of their own.
dense = wrapped(lambda r: phjax.PhaseType([0.3, 0.7], [[-r - 1, 1], [2, -r - 2]]))

# From a maker of laws and a rate, a law that fits a plate of three.
WRAPPERS = {
    "plain": lambda make, r: make(r),
    "batch of one": lambda make, r: make(r * jnp.ones(1)),
    "batch": lambda make, r: make(r * jnp.arange(1.0, 4)),
    "expanded twice": lambda make, r: make(r).expand((1,)).expand((3,)),
    "masked": lambda make, r: make(r).mask(np.True_),
    "event": lambda make, r: make(r * jnp.ones((3, 1))).to_event(1),
    "expanded event": lambda make, r: make(r).expand((3, 1)).to_event(1),
    "transformed": lambda make, r: dist.TransformedDistribution(
        make(r * jnp.ones(3)), dist.transforms.AffineTransform(jnp.zeros(3), jnp.full(3, 2.0))
    ),
    "right censored": lambda make, r: dist.RightCensoredDistribution(make(r), CENSORED),
    "left censored": lambda make, r: dist.LeftCensoredDistribution(make(r), CENSORED),
    "general mixture": lambda make, r: dist.MixtureGeneral(
        HALVES, [make(r * jnp.ones(3)), dist.Exponential(jnp.ones(3))]
    ),
    "same family": lambda make, r: dist.MixtureSameFamily(HALVES, make(r * jnp.arange(1.0, 3))),
}
IN_SCAN = ["batch of one", "batch", "expanded twice", "masked", "expanded event", "right censored"]


def times(*shape):
    return np.random.default_rng(0).uniform(0.1, 1, shape).astype(np.float32)


def observe(law, x):
    with numpyro.plate("units", 3):
        numpyro.sample("x", law, obs=x if x is None or not law.event_dim else x[..., None])


def in_plate(law, rate, x):
    observe(law(rate), x)


def in_two_plates(law, rate, x):
    with numpyro.plate("days", 2, dim=-2):
        observe(law(rate), x)


def in_scan(inner, steps, law, rate, x):
    def step(rate, x):
        inner(law, rate, x)
        return 2 * rate, None

    scan(step, rate, x, length=steps)


def in_cond(law, rate, x):
    cond(rate > 1, lambda _: observe(law(rate), x), lambda _: observe(law(2 * rate), x), None)


# Each model, and the shape of its data. With as many steps as units a wrong broadcast is silent.
MODELS = {
    "plate": (in_plate, (3,)),
    "two plates": (in_two_plates, (2, 3)),
    "plate in scan": (partial(in_scan, in_plate, 3), (3, 3)),
    "plate in longer scan": (partial(in_scan, in_plate, 4), (4, 3)),
    "two plates in scan": (partial(in_scan, in_two_plates, 3), (3, 2, 3)),
    "plate in two scans": (partial(in_scan, partial(in_scan, in_plate, 3), 3), (3, 3, 3)),
    "scale": (lambda *args: handlers.scale(in_plate, 2.5)(*args), (3,)),
    "mask": (lambda *args: handlers.mask(in_plate, CENSORED)(*args), (3,)),
    "cond": (in_cond, (3,)),
}
CASES = [
    *((model, "plain") for model in MODELS),
    *(("plate", wrapper) for wrapper in list(WRAPPERS)[1:]),
    *(("plate in scan", wrapper) for wrapper in IN_SCAN),
]


def likelihood(model, law, x, rate=1.5):
    return log_density(model, (law, rate, x), {}, {})[0]


def drawn(model, law):
    return handlers.trace(handlers.seed(model, 0)).get_trace(law, 1.5, None)["x"]["value"]


@pytest.mark.mostly_thorough("plate in scan")
@pytest.mark.parametrize(("model", "wrapper"), CASES)
def test_the_likelihood_and_the_shape_of_a_draw(model, wrapper):
    model, shape = MODELS[model]
    own, theirs = (partial(WRAPPERS[wrapper], make) for make in (ours, dist.Exponential))
    found, expected = (
        jax.jit(partial(likelihood, model, law))(times(*shape)) for law in (own, theirs)
    )
    assert found == pytest.approx(float(expected), rel=1e-5)
    found, expected = (jax.eval_shape(partial(drawn, model, law)) for law in (own, theirs))
    assert found.shape == expected.shape


def test_a_wrapper_takes_laws_whose_leaves_have_axes_of_their_own():
    censored, x = times(2, 3) > 0.5, times(2, 3)

    def log_prob(make, rate):
        return dist.RightCensoredDistribution(make(rate), censored).log_prob(x)

    found = jax.jit(partial(log_prob, dense))(1.5)
    np.testing.assert_allclose(found, log_prob(dist.Exponential, 1.5), rtol=1e-4, atol=1e-6)
    found = jax.jit(partial(log_prob, wrapped(partial(phjax.bounded.Uniform, 0))))(2.0)
    np.testing.assert_allclose(found, np.log(np.where(censored, 1 - x / 2, 0.5)), rtol=1e-5)


def test_censored_times_within_scan():
    model, x = MODELS["plate in scan"][0], times(3, 3)
    rates = 1.5 * 2.0 ** np.arange(3)[:, None]
    expected = (np.log(rates) * ~CENSORED - rates * x).sum()
    found = jax.jit(partial(likelihood, model, partial(ours, censored=CENSORED)))(x)
    assert found == pytest.approx(expected, rel=1e-5)


def test_draws_within_scan_are_independent_and_have_each_steps_rate():
    model = partial(MODELS["plate in scan"][0], ours, 1.5, None)
    x = np.asarray(Predictive(model, num_samples=4000, parallel=True)(KEY)["x"])
    standard = (x * 1.5 * 2.0 ** np.arange(3)[:, None]).reshape(4000, 9)
    # Five standard errors: a false alarm once in 30,000 seeds.
    np.testing.assert_allclose(standard.mean(0), 1, atol=5 / 4000**0.5)
    np.testing.assert_allclose(np.corrcoef(standard.T), np.eye(9), atol=5 / 4000**0.5)


def hierarchy(make):
    rate = numpyro.sample("rate", make(1.0))
    MODELS["plate in scan"][0](make, rate, times(3, 3))


def test_the_pointwise_likelihood_of_a_posterior():
    posterior = {"rate": np.array([0.5, 2.0], np.float32)}
    found, expected = (log_likelihood(hierarchy, posterior, m) for m in (ours, dist.Exponential))
    np.testing.assert_allclose(found["x"], expected["x"], rtol=1e-5, atol=1e-6)


@pytest.mark.slow
def test_svi_takes_the_same_steps():
    def losses(make):
        training = SVI(hierarchy, AutoNormal(hierarchy), numpyro.optim.SGD(0.01), Trace_ELBO())
        return training.run(KEY, 5, make, progress_bar=False).losses

    np.testing.assert_allclose(losses(ours), losses(dist.Exponential), rtol=1e-4)


@pytest.mark.parametrize("make", [ours, dist.Exponential], ids=["ours", "theirs"])
def test_truncation_is_refused_alike(make):
    with pytest.raises(AssertionError):
        dist.TruncatedDistribution(make(1.0), low=0.5)
