import jax
import jax.numpy as jnp
import numpy as np
import pytest

from phjax._streams import Words
from phjax.variates._discrete import choices, choose
from tests.bits import integers, words


@jax.jit
def draw(weights, bits, row=0):
    return choose(choices(weights), bits, row)


@pytest.mark.parametrize("shape", [(1, 2), (5, 4), (1, 3000), (20, 21)])
def test_a_choice_is_a_search_of_the_partial_sums(shape, x64):
    rng = np.random.default_rng(0)
    weights = rng.exponential(size=shape) ** 8 * (rng.random(shape) < 0.7)
    weights[:, 0] += 1e-3
    bits = rng.integers(0, 2**32, (2, 20_000), np.uint32)
    row = rng.integers(0, shape[0], 20_000, np.int32)
    u = (bits[0] + bits[1] / 2**32) / 2**32
    sums = np.cumsum(weights, -1) / weights.sum(-1, keepdims=True)
    expected = [np.searchsorted(sums[r], point) for r, point in zip(row, u, strict=True)]
    np.testing.assert_array_equal(draw(weights, Words(*bits), row), expected)
    if shape == (20, 21):  # A lone draw searches only where the guide is wrong.
        alone = jax.lax.map(lambda own: draw(weights, *own), (Words(*bits), row))
        np.testing.assert_array_equal(alone, expected)


@pytest.mark.parametrize("padding", [0, 30])
def test_rare_outcomes_keep_their_weight_in_float32_wherever_they_stand(padding):
    weights = np.array([0, 1e-15, 0.3, 1e-8, 0.7, 1e-12, 0] + [0] * padding)
    ends = integers(jax.jit(choices)(jnp.asarray(weights, np.float32)).ends)
    np.testing.assert_allclose(np.diff([0, *ends]) / 2**63, weights, rtol=2e-4)
    # The first and the last bits of each possible outcome lead to it.
    edges = [bits for j in range(1, 6) for bits in (2 * ends[j - 1], 2 * ends[j] - 1)]
    drawn = draw(jnp.asarray(weights, np.float32), words(edges))
    np.testing.assert_array_equal(drawn, np.repeat(range(1, 6), 2))


def test_many_rare_outcomes_carry_into_the_high_word():
    weights = np.array([2e-10] * 6 + [1])
    ends = integers(jax.jit(choices)(jnp.asarray(weights, np.float32)).ends)
    np.testing.assert_allclose(np.diff([0, *ends]) / 2**63, weights, rtol=1e-6)
