"""Many laws at few points each, and the derivatives that come by rule."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from jax.scipy.linalg import expm
from scipy import stats

import phjax
from tests.exact import dense_values

LAWS = 12


def random_laws(size, decades, seed=0):
    """Sparse laws whose rows sum exactly in float32, each with a point from 1e-3 to 300 means."""
    rng = np.random.default_rng(seed)
    scales = 2.0 ** np.round(rng.uniform(-1.66, 1.66, (LAWS, size, 1)) * decades)
    rates = rng.integers(0, 9, (LAWS, size, size + 1)) * (rng.random((LAWS, size, size + 1)) < 0.6)
    rates[:, np.arange(size), np.arange(size) + 1] += 1
    rates[:, np.arange(size), np.arange(size)] = 0
    A = (rates[..., :size] - np.eye(size) * rates.sum(-1, keepdims=True)) * scales
    alpha = rng.multinomial(8, np.ones(size + 1) / (size + 1), LAWS)[:, :size] / 8
    means = np.einsum("li,lij->l", alpha, np.linalg.inv(-A))
    return alpha, A, (means * np.geomspace(1e-3, 300, LAWS)).astype(np.float32).astype(float)


def logs(law, x):
    return jnp.stack([law.logpdf(x), law.logcdf(x), law.logsf(x)], -1)


def ours(alpha, A, x):
    law = phjax.PhaseType(alpha, A)
    return law.logpdf(x) + 2 * law.cdf(x) + 3 * law.logsf(x)


def plain(alpha, A, x):
    vector = alpha @ expm(A * x)
    return jnp.log(vector @ -A.sum(-1)) + 2 * (1 - vector.sum()) + 3 * jnp.log(vector.sum())


def assert_close(found, expected, tolerance):
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(one, other, rtol=tolerance, atol=tolerance)


@jax.jit
def logs_of_each(alpha, A, x):
    return jax.vmap(lambda alpha, A, x: logs(phjax.PhaseType(alpha, A), x))(alpha, A, x)


@pytest.mark.mostly_thorough("float32")
@pytest.mark.parametrize("decades", [0, 6])
def test_many_laws_against_mpmath(decades, dtype):
    laws = random_laws(4, decades)
    exact = [[float(mp.log(v)) for v in dense_values(*law)] for law in zip(*laws, strict=True)]
    assert_close(logs_of_each(*laws), np.array(exact), 2e-5 if dtype == np.float32 else 1e-11)


def test_extreme_laws_leave_their_neighbours_alone(dtype):
    alpha, A, x = random_laws(4, 0)
    before = logs_of_each(alpha, A, x)
    # An Erlang beside a slow phase that is never entered, an exponential, and an invalid law.
    alpha[:6], A[:6] = np.eye(4)[0], np.diag([-2, -2, -1e-3, -1]) + np.diag([2, 0, 0], 1)
    A[4, 0, 1], A[5, 0, 1], x[:5] = 0, -1, (1e-12, 50, 1e6, 1e12, 1e33)
    after, y = logs_of_each(alpha, A, x), x[:4]
    np.testing.assert_allclose(after[:4, 0], np.log(4 * y) - 2 * y, rtol=1e-5)
    np.testing.assert_allclose(after[1:4, 2], (np.log1p(2 * y) - 2 * y)[1:], rtol=1e-5)
    np.testing.assert_allclose(after[4, 2], -2e33, rtol=1e-5)
    assert np.isnan(after[5]).all()
    assert_close(after[6:], before[6:], 50 * np.finfo(dtype).eps)


@pytest.mark.thorough
def test_gradients_by_series_and_by_squaring(x64):
    alpha, A, x = random_laws(3, 3)
    laws = alpha, A, np.minimum(x, 30 * np.einsum("li,lij->l", alpha, np.linalg.inv(-A)))
    jumps = -A.min((1, 2)) * laws[2]
    assert jumps.min() < 10 < 1000 < jumps.max()
    found = jax.jit(jax.grad(lambda *laws: jax.vmap(ours)(*laws).sum(), (0, 1, 2)))(*laws)
    assert_close(found, jax.jit(jax.vmap(jax.grad(plain, (0, 1, 2))))(*laws), 1e-7)


@pytest.mark.thorough
def test_the_gradient_of_one_stiff_law_at_many_points(x64):
    alpha, A = np.array([0.5, 0.3]), np.array([[-300, 200.0], [0.1, -0.3]])
    x = np.linspace(0, 40, 4099)

    def gradient(function):
        return jax.jit(jax.grad(lambda *at: function(*at).mean(), (0, 1, 2)))(alpha, A, x)

    assert_close(gradient(ours), gradient(jax.vmap(plain, (None, None, 0))), 1e-9)


ORDERS = {
    "gradients for each point": lambda f: jax.vmap(jax.grad(f), (None, 0)),
    "nested, forwards": lambda f: (
        lambda s, x: jax.vmap(jax.vmap(jax.jacfwd(f), (None, 0)))(s + x[:, None], x + x[:, None])
    ),
    "reverse over reverse": lambda f: jax.vmap(jax.jacrev(jax.jit(jax.grad(f))), (None, 0)),
    "reverse over forward": lambda f: jax.jacrev(jax.jacfwd(lambda s, x: f(s, x[1] * s[0]))),
    "hessian of a batch": lambda f: jax.hessian(
        lambda s, x: jax.vmap(f)(s + x[:, None], x * s[0]).sum()
    ),
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", ORDERS)
def test_transformations_in_any_order(name, x64):
    A = np.array([[-40, 39.0], [20, -20.5]])

    def result(function):
        def scaled(s, x):
            return function(np.array([0.5, 0.3]) / s[1], A * s[:, None], x)

        return jax.jit(ORDERS[name](scaled))(np.array([1.0, 1.5]), np.array([0.1, 0.7, 4.0]))

    assert_close(result(ours), result(plain), 1e-8)


STRUCTURED = {
    "coxian": lambda rates: phjax.Coxian([0.1, 0.3, 0.5], rates),
    "acyclic": lambda rates: phjax.Acyclic([0.5, 0.1, 0.3], rates),
    "monocyclic": lambda rates: phjax.Monocyclic(np.full(6, 0.15), [2, 1, 3], rates, rates / 200),
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", STRUCTURED)
def test_structured_laws_and_their_gradients(name, x64):
    build, rates = STRUCTURED[name], np.geomspace(0.1, 100, 12).reshape(3, 4).T
    x = np.array([0.5, 30, 2, 9])

    def by_structure(rates, x):
        return build(rates).logpdf(x) + 2 * build(rates).cdf(x) + 3 * build(rates).logsf(x)

    def by_matrix(rates, x):
        return plain(build(rates).alpha, build(rates).A, x)

    both = (jax.jit(jax.vmap(jax.value_and_grad(f, (0, 1)))) for f in (by_structure, by_matrix))
    assert_close(*(function(rates, x) for function in both), 1e-8)


@pytest.mark.thorough
@pytest.mark.parametrize("size", [60, 200])
def test_long_chains_are_right_or_have_underflowed(size):
    x, law = np.geomspace(1, 50 * size, 40), stats.gamma(size)
    chain = jax.vmap(lambda rates, x: logs(phjax.Acyclic(np.eye(size)[0], rates), x))
    found = np.asarray(jax.jit(chain)(np.ones((40, size)), x))[:, ::2]
    exact = np.stack([law.logpdf(x), law.logsf(x)], -1)
    right = np.isclose(found, exact, rtol=1e-4, atol=1e-5)
    assert (right | ((found == -np.inf) & (exact < -78))).all()


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.thorough
def test_a_gradient_of_many_laws_lowers_for_accelerators(platform):
    gradient = jax.jit(jax.vmap(jax.value_and_grad(ours, 1)))
    program = jax.export.export(gradient, platforms=[platform])(*random_laws(3, 0)).mlir_module()
    assert "callback" not in program


@pytest.mark.thorough
def test_a_long_chain_far_out_is_right_or_minus_infinity():
    x = np.linspace(150, 500, 36, dtype=np.float32)

    def logpdf(rates, x):
        return phjax.Coxian(np.zeros(40), rates).logpdf(x)

    found, slopes = jax.jit(jax.vmap(jax.value_and_grad(logpdf)))(np.ones((36, 40), np.float32), x)
    kept = np.isfinite(found)
    assert kept[stats.gamma(40).pdf(x) > 1e-34].all() and (found[~kept] == -np.inf).all()
    np.testing.assert_allclose(found[kept], stats.gamma(40).logpdf(x[kept]), rtol=1e-5)
    np.testing.assert_allclose(slopes[kept], np.outer(1 - x[kept] / 40, np.ones(40)), rtol=1e-3)
