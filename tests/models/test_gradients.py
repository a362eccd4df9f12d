from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.linalg import expm
from jax.test_util import check_grads

import phjax
from tests.cases import build

X = np.array([0.0, 0.3, 2.0, 25.0])
ERLANG_MATRIX = 2 * (np.eye(3, k=1) - np.eye(3))


def plain_pdf(alpha, A, x):
    return jax.vmap(lambda at: alpha @ expm(A * at) @ -A.sum(-1))(x)


@pytest.mark.thorough
def test_check_grads_on_every_function(x64):
    def functions(alpha, A, x):
        model = phjax.PhaseType(alpha, A)
        at_points = [model.logpdf(x), model.cdf(x), model.isf(x / 4), model.laplace(x)]
        return jnp.concatenate([*at_points, jnp.stack([model.moment(3), model.var()])])

    arguments = np.array([0.5, 0.3]), np.array([[-2, 1.0], [0.5, -1]]), np.array([0.3, 3.0])
    check_grads(jax.jit(functions), arguments, order=1, eps=1e-6)


@pytest.mark.thorough
def test_the_hessian_for_an_erlang_matrix(x64):
    def log_likelihood(pdf, rates):
        return jnp.log(
            pdf(np.array([0.8, 0.05, 0.05]), ERLANG_MATRIX * rates[:, None], X[1:])
        ).sum()

    ours = partial(log_likelihood, lambda alpha, A, x: phjax.PhaseType(alpha, A).pdf(x))
    plain = partial(log_likelihood, plain_pdf)
    np.testing.assert_allclose(*(jax.jit(jax.hessian(f))(np.ones(3)) for f in (ours, plain)), 1e-9)


@pytest.mark.slow
def test_second_derivatives_in_every_mode(x64):
    def functions(alpha, rates):
        model = phjax.PhaseType(alpha, ERLANG_MATRIX * rates[:, None])
        return model.logpdf(X[1:]).sum() + model.moment(2)

    check_grads(functions, (np.array([0.8, 0.05, 0.05]), np.ones(3)), order=2, eps=1e-6)


@pytest.mark.thorough
def test_gradients_in_zero_entries_and_at_zero(dtype):
    arguments = jnp.array([1.0, 0, 0]), jnp.asarray(ERLANG_MATRIX), jnp.asarray(X[:3])
    ours = jax.grad(lambda a, A, x: phjax.PhaseType(a, A).pdf(x).sum(), (0, 1, 2))(*arguments)
    expected = jax.grad(lambda *all: plain_pdf(*all).sum(), (0, 1, 2))(*arguments)
    for got, wanted in zip(ours, expected, strict=True):
        np.testing.assert_allclose(got, wanted, atol=200 * np.finfo(dtype).eps)


@pytest.mark.mostly_thorough("float32")
def test_gradients_of_a_stiff_law(dtype):
    # Far out, logsf is -r x + log(1 / (1 - r)) + log(1e4 / (1e4 - r)) for the slowest rate r.
    gradient = jax.grad(lambda model: model.logsf(jnp.array([2e4] * 3)).mean())(build("stiff"))
    np.testing.assert_allclose(gradient.A[2, 2], 2e4 - 1 / 0.999 - 1e-4, rtol=1e-5)
    assert np.isfinite(gradient.A).all()


@pytest.mark.thorough
@pytest.mark.parametrize("orders", [(1, 1), (2, 1)])
def test_mixture_gradients_equal_those_of_the_matrix(orders, x64):
    def plain(probs, rates, x):
        ends = np.cumsum(orders)
        alpha = jnp.zeros(ends[-1]).at[ends - orders].set(probs)
        forward = np.diag(~np.isin(np.arange(1, ends[-1]), ends), 1)
        A = jnp.repeat(rates, np.array(orders))[:, None] * (forward - np.eye(ends[-1]))
        sf = jax.vmap(lambda at: (alpha @ expm(A * at)).sum())(x)
        return (plain_pdf(alpha, A, x) + 3 * jnp.log(sf)).sum()

    def ours(probs, rates, x):
        model = phjax.HyperErlang(probs, orders, rates)
        return (model.pdf(x) + 3 * model.logsf(x)).sum()

    arguments = jnp.array([0.9, 0.0]), jnp.array([1.5, 1.2]), jnp.asarray(X)
    gradients = (jax.jit(jax.grad(f, (0, 1, 2)))(*arguments) for f in (ours, plain))
    for got, wanted in zip(*gradients, strict=True):
        np.testing.assert_allclose(got, wanted, rtol=1e-7)


def test_a_slow_phase_without_weight_leaves_the_gradient_finite():
    model = phjax.PhaseType([1, 0, 0], [[-1, 0, 0], [0, -1e-12, 0], [0, 0, -1]])
    gradient = jax.grad(lambda model: model.logsf(jnp.array([30.0, 200, 1e4])).mean())(model)
    assert np.isfinite(gradient.A).all()
    assert gradient.A[0, 0] == pytest.approx(3410, rel=1e-5)
