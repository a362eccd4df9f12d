import jax
import jax.numpy as jnp
import numpy as np
import pytest

import phjax
from tests.cases import build

KEY = jax.random.key(9)
DENSE = phjax.PhaseType([0.5, 0.3], [[-2, 1], [0.5, -1]])
MODELS = [
    ("play", DENSE),
    ("count", DENSE),
    ("inversion", phjax.PhaseType([1, 0], [[-2, 1], [0, -1]])),
    ("inversion", phjax.MatrixExponential([1.2, -0.3], [[-1, 0], [0, -2]])),
    ("simple_count", phjax.HyperErlang([0.6, 0.3], [1, 3], [2, 1])),
    ("simple_play", phjax.Acyclic([0.5, 0.4], [1, 2])),
    ("monocyclic", phjax.Monocyclic([0.5, 0.4], [2], [2], [0.5])),
]


@pytest.mark.thorough
@pytest.mark.parametrize(("method", "model"), MODELS)
def test_gradients_of_two_moments_are_unbiased_in_every_parameter(method, model):
    @jax.jit
    def estimate(key, power):
        return jax.grad(lambda m: (phjax.sample(key, m, 20_000, method=method) ** power).mean())(
            model
        )

    def flat(gradient):
        return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(gradient)])

    for power in (1, 2):
        exact = flat(jax.grad(lambda m, k=power: m.moment(k))(model))
        runs = np.array([flat(estimate(key, float(power))) for key in jax.random.split(KEY, 25)])
        error = runs.std(0, ddof=1) / 5
        # Student's t with 24 degrees of freedom passes 5.6 with probability 1e-5.
        assert (abs(runs.mean(0) - exact) <= 5.6 * error + 1e-5).all()
        assert (error <= 0.01 * abs(exact).max()).all()


def test_a_change_of_time_unit_scales_each_sample_in_the_far_tail_too():
    model = build("slow_absorption")

    def draw(scale):
        return phjax.sample(KEY, phjax.PhaseType(model.alpha, model.A / scale), 20_000)

    x, slope = jax.jvp(draw, (1.0,), (1.0,))
    np.testing.assert_allclose(slope, x, rtol=1e-3)


def test_an_invalid_model_has_a_nan_gradient():
    def mean(rates):
        return phjax.sample(KEY, phjax.HyperExponential([0.5, 0.5], rates), 10).mean()

    assert np.isnan(jax.grad(mean)(jnp.array([1.0, -1.0]))).all()


@pytest.mark.thorough
def test_an_invalid_process_has_a_nan_gradient():
    def mean(rate):
        process = phjax.MarkovArrivalProcess(-rate * jnp.eye(1), rate * jnp.eye(1))
        return phjax.arrivals(KEY, process, 3).intervals.mean()

    assert np.isnan(jax.grad(mean)(-1.0))


def test_no_gradient_work_is_done_unless_asked(monkeypatch):
    def forbidden(model, x):
        raise RuntimeError("a density was evaluated")

    monkeypatch.setattr("phjax.models._matrix.MatrixLaw.values", forbidden)
    jax.make_jaxpr(lambda m: phjax.sample(KEY, m, 13))(DENSE)
    with pytest.raises(RuntimeError, match="evaluated"):
        jax.make_jaxpr(jax.grad(lambda m: phjax.sample(KEY, m, 13).sum()))(DENSE)


def test_a_prepared_sampler_refuses_a_gradient_but_serves_as_noise():
    sampler = phjax.prepare(DENSE)
    with pytest.raises(ValueError, match="prepared Sampler has no gradient"):
        jax.grad(lambda s: s.sample(KEY, 4).sum(), allow_int=True)(sampler)
    with pytest.raises(ValueError, match="has no gradient"):
        jax.grad(lambda m: phjax.prepare(m).sample(KEY))(DENSE)
    slope = jax.grad(lambda scale: scale * sampler.sample(KEY, 4).sum())(1.0)
    assert slope == pytest.approx(sampler.sample(KEY, 4).sum())
