"""Entry i of a batch's samples is sample `start + i` of its own law's stream."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import phjax
from tests.batches import ARGUMENTS, batch_and_laws, dense
from tests.exact import dense_values
from tests.goodness import FALSE_ALARM

KEY = jax.random.key(3)
# The low word of the index overflows within the array.
START = 2**32 - 4


def assert_own_streams(batch, laws, shape, rtol=3e-5, **options):
    samples = phjax.sample(KEY, batch, shape, start=START, **options)
    assert samples.shape == (*shape, *batch.batch_shape)
    for place, law in laws.items():
        stream = phjax.sample(KEY, law, samples.size, start=START, **options)
        count = np.prod(batch.batch_shape)
        np.testing.assert_allclose(samples.ravel()[place::count], stream[place::count], rtol)


@pytest.mark.parametrize(
    "cls",
    [
        pytest.param(cls, marks=() if cls is phjax.Coxian else pytest.mark.thorough)
        for cls in ARGUMENTS
    ],
    ids=lambda cls: cls.__name__,
)
def test_each_class_follows_its_streams(cls):
    batch, laws = batch_and_laws(cls, (2, 3))
    assert_own_streams(batch, dict(enumerate(laws)), (2, 2))


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["play", "count", "inversion"])
@pytest.mark.parametrize("shape", [(), (70,)], ids=["one", "many"])
def test_named_methods_follow_their_streams(method, shape):
    batch, laws = batch_and_laws(phjax.PhaseType, (2, 3))
    assert_own_streams(batch, dict(enumerate(laws)), shape, method=method)


@pytest.mark.thorough
@pytest.mark.parametrize("method", [None, "play"])
def test_samples_are_independent_from_law_to_law(method):
    alpha, A = dense((), 3)
    laws = phjax.PhaseType.batch(np.tile(alpha, (20_000, 1)), A)
    levels = np.asarray(laws[0].cdf(phjax.sample(KEY, laws, method=method)))
    pairs = np.histogram2d(levels[::2], levels[1::2], 10, [[0, 1], [0, 1]])[0]
    assert stats.chisquare(pairs.ravel()).pvalue > FALSE_ALARM


@pytest.mark.thorough
@pytest.mark.parametrize("method", [None, "play"])
def test_nested_vmaps_over_keys_and_laws(method):
    (alpha, A), keys = dense((3,), 9), jax.random.split(KEY)
    A[1, 0, 0] = 1

    def draw(key, alpha, A):
        return phjax.sample(key, phjax.PhaseType(alpha, A), 2, method=method)

    found = jax.vmap(jax.vmap(draw, (None, 0, 0)), (0, None, None))(keys, alpha, A)
    assert np.isnan(found[:, 1]).all()
    for i, j in [(0, 0), (1, 2), (0, 2)]:
        np.testing.assert_allclose(found[i, j], draw(keys[i], alpha[j], A[j]), 3e-5)


@pytest.mark.thorough
def test_joint_rewards_follow_their_streams():
    (alpha, A), rewards = dense((3,), 3), [[1, 0], [0, 2], [1, 1]]
    laws = phjax.MultivariatePhaseType.batch(alpha, A, rewards)
    samples = phjax.sample(KEY, laws, 2)
    assert samples.shape == (2, 3, 2)
    np.testing.assert_allclose(samples[:, 1], phjax.sample(KEY, laws[1], 6)[1::3], 1e-5)


def test_gradients_and_a_traced_bad_law():
    def total(rates, start):
        samples = phjax.sample(KEY, phjax.HyperExponential.batch([1.0], rates), 2, start=start)
        return samples.sum(), samples

    rates, slopes_of = jnp.array([[1.0], [-1.0], [3.0]]), jax.jit(jax.grad(total, has_aux=True))
    slopes, samples = slopes_of(rates, 5)
    np.testing.assert_array_equal(np.isnan(samples), [[False, True, False]] * 2)
    np.testing.assert_allclose(slopes[:, 0], -samples.sum(0) / rates[:, 0], 1e-5)
    assert np.isnan(slopes_of(rates, -1)[1]).all()


def test_a_law_beyond_the_work_limit_is_named():
    A = np.tile([[-1.0, 1.0], [1.0, -2.0]], (3, 1, 1))
    A[2, 1, 1] = -1 - 1e-9
    with pytest.raises(ValueError, match=r"law \[2\] of the batch: method 'play' can take"):
        phjax.sample(KEY, phjax.PhaseType.batch([1, 0], A), method="play")


def test_no_samples_and_no_laws():
    batch = batch_and_laws(phjax.Coxian, (3,))[0]
    assert phjax.sample(KEY, batch, 0).shape == (0, 3)
    assert phjax.sample(KEY, batch[:0], 2).shape == (2, 0)


@pytest.mark.mostly_thorough("float32")
@pytest.mark.parametrize("phases", [3, pytest.param(10, marks=pytest.mark.thorough)])
def test_quantiles_of_laws_whose_rates_span_six_decades(phases, dtype):
    """Mild and stiff laws side by side, with atoms and far tails, against mpmath."""
    parts = zip(dense((6,), phases), dense((6,), phases, decades=6), strict=True)
    alpha, A = map(np.concatenate, parts)
    alpha = np.floor(alpha * 2**20) / 2**20
    alpha[:, 0] += 1 - alpha.sum(1)
    alpha[::5] *= 0.75
    lower = np.tile([0.3, 0.6, 1e-12, 0.01, 0.999, 1 - 2.0**-50], 2)
    x = np.asarray(phjax.PhaseType.batch(alpha, A).ppf(lower), float)
    for row in range(len(x)):
        pdf, cdf, sf = dense_values(alpha[row], A[row], x[row])
        error = (cdf - lower[row] if lower[row] < 0.5 else 1 - lower[row] - sf) / pdf
        assert abs(error) < 300 * np.finfo(dtype).eps * x[row]


def test_quantiles_on_the_atom_and_of_a_chain_that_never_waits():
    A = np.diag([-2.0] * 3) + np.diag([2.0] * 2, 1)
    laws = phjax.PhaseType.batch(np.tile([0.5, 0, 0], (12, 1)), A)
    upper = np.array([0.9, 0.6, 0.5, 0.49, 0.3, 0.1, 1e-2, 1e-4, 1e-8, 1e-15, 1e-19, 1e-30])
    expected = stats.gamma(3, scale=0.5).isf(np.minimum(2 * upper, 1))
    np.testing.assert_allclose(laws.isf(upper), expected, 1e-5)
