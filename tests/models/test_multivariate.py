"""Means, covariances and marginals of rewards."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import phjax
from phjax import MultivariatePhaseType
from tests.coalescent import block_counting

ALPHA, A = np.array([0.5, 0.3, 0.1]), np.array([[-3.0, 1, 1], [2, -4, 2], [0.5, 1, -2]])
REWARDS = np.array([[1.0, 0, 0, 0], [2, 0, 3, 0], [0.5, 4, 1, 0]])
LAW = MultivariatePhaseType(ALPHA, A, REWARDS)


def test_the_coalescent_has_its_known_height_and_length(x64):
    alpha, A, counts = block_counting(10)
    law = MultivariatePhaseType(alpha, A, np.column_stack([alpha * 0 + 1, counts.sum(1)]))
    np.testing.assert_allclose(law.mean(), [1.8, 5.657936508], rtol=1e-9)
    np.testing.assert_allclose(law.cov().diagonal(), [1.158141849, 6.159070925], rtol=1e-9)
    k = np.arange(2, 11)
    np.testing.assert_allclose(law.cov()[0, 1], (k * (2 / k / (k - 1)) ** 2).sum(), rtol=1e-12)


def test_the_site_frequency_spectrum_is_2_over_i(x64):
    law = MultivariatePhaseType(*block_counting(20))
    assert law.size == 626
    np.testing.assert_allclose(law.mean(), 2 / np.arange(1, 20), rtol=1e-13)
    np.testing.assert_allclose(law.marginal(18).mean(), 2 / 19, rtol=1e-13)


@pytest.mark.parametrize("j", range(4))
def test_a_marginal_has_the_transform_of_its_reward(j, x64):
    s, exits = np.array([0.3, 2, 50]), -A.sum(1)
    expected = [0.1 + ALPHA @ np.linalg.solve(z * np.diag(REWARDS[:, j]) - A, exits) for z in s]
    traced = jax.jit(lambda r: MultivariatePhaseType(ALPHA, A, r).marginal(0))(REWARDS[:, [j]])
    assert LAW.marginal(j).size == max(np.count_nonzero(REWARDS[:, j]), 1)
    for marginal in (LAW.marginal(j), traced):
        chain = phjax.models._distribution.host_chain(marginal)
        resolvents = np.linalg.inv(s[:, None, None] * np.eye(marginal.size) - chain.A)
        np.testing.assert_allclose(chain.atom + chain.alpha @ resolvents @ chain.exits, expected)
        np.testing.assert_allclose(marginal.var(), LAW.cov()[j, j], rtol=1e-12)


@pytest.mark.thorough
def test_gradients_of_a_marginal_and_of_the_joint_moments_agree(x64):
    def both(scales):
        law = MultivariatePhaseType(ALPHA, A * scales[:, None], REWARDS * scales[::-1, None] ** 2)
        return jnp.array([law.marginal(2).var(), law.cov()[2, 2]])

    at, step = np.array([1.0, 2, 3]), 1e-6 * np.eye(3)
    slopes = [(both(at + h)[1] - both(at - h)[1]) / 2e-6 for h in step]
    np.testing.assert_allclose(jax.jit(jax.jacrev(both))(at), [slopes] * 2, rtol=1e-6)


def test_exit_rates():
    np.testing.assert_array_equal(LAW.exit_rates, [1, 0, 0.5])


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="3 rows, but it is 4 by 3; is it transposed"):
        MultivariatePhaseType(ALPHA, A, REWARDS.T)
    with pytest.raises(ValueError, match=r"rewards\[0, 0\] is -1; a reward cannot be negative"):
        MultivariatePhaseType(ALPHA, A, -REWARDS)
    for j in (4, 0.5):
        with pytest.raises(ValueError, match="from 0 to 3"):
            LAW.marginal(j)
    assert np.isnan(jax.jit(lambda r: MultivariatePhaseType(ALPHA, A, r).mean())(-REWARDS)).all()


def test_files_and_pickles_keep_the_law(tmp_path):
    law = MultivariatePhaseType(ALPHA, A, REWARDS.astype(np.float32))
    phjax.save(law, tmp_path / "law.json")
    for copy in (phjax.load(tmp_path / "law.json"), pickle.loads(pickle.dumps(law))):
        np.testing.assert_array_equal(copy.cov(), law.cov())
