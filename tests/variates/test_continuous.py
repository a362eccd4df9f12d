import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import stats

from phjax._streams import index_words, open_stream
from phjax.variates._continuous import _try_gamma, erlang, exponential, geometric, geometric_rate
from tests.bits import words
from tests.goodness import FALSE_ALARM, binned_p_value, law_p_value

COUNT = 200_000
EXTREME_BITS = [0, 1, 18_446, 2**32, 2**45, 2**63 - 1, 2**63, 2**64 - 2**40, 2**64 - 2, 2**64 - 1]


def lanes(count=COUNT):
    return open_stream(jax.random.key(5), index_words(0)).lanes(count)


def test_extreme_bits_reach_both_tails_of_an_exponential(dtype):
    with mp.workdps(50):
        expected = [float(-mp.log((mp.mpf(n) + 0.5) / 2**64)) for n in EXTREME_BITS]
    drawn = jax.jit(exponential, static_argnums=1)(words(EXTREME_BITS), dtype)
    np.testing.assert_allclose(drawn, expected, rtol=3 * np.finfo(dtype).eps)


def test_erlang_orders_may_differ_from_lane_to_lane(dtype):
    orders = [0, 1, 2, 8, 9, 40, 1000, 1e5, 1e7]
    lane_orders = jnp.tile(jnp.array(orders, dtype), COUNT)
    drawn = jax.jit(erlang)(lanes(lane_orders.size), 0, lane_orders).reshape(COUNT, -1).T
    assert not drawn[0].any()
    for order, x in zip(orders[1:], drawn[1:], strict=True):
        assert law_p_value(x, stats.gamma(order)) > FALSE_ALARM
        assert law_p_value(x + 0.03 * order**0.5, stats.gamma(order)) < FALSE_ALARM


def test_the_acceptance_test_corrects_the_proposal():
    # At the orders that use it the proposal is nearly right, so try it where it is not.
    x = jax.jit(_try_gamma)(lanes(), 0, jnp.full(COUNT, 1.0))
    assert law_p_value(x[x >= 0], stats.expon()) > FALSE_ALARM


def test_erlang_of_an_order_past_any_integer_type(x64):
    x = jax.jit(erlang)(lanes(), 0, jnp.full(COUNT, 1e20))
    assert law_p_value((x - 1e20) / 1e10, stats.norm()) > FALSE_ALARM


@pytest.mark.parametrize("leave", [0.7, 0.01, 1e-12])
def test_geometric_counts_from_zero(leave, dtype):
    rate = geometric_rate(jnp.asarray(1 - leave, dtype), jnp.asarray(leave, dtype))
    x = jax.jit(lambda stream: geometric(stream.bits(0), rate))(lanes())
    edges = np.unique(np.floor(np.linspace(0, 5, 20) / leave))
    cdf = -np.expm1((edges + 1) * np.log1p(-leave))
    assert binned_p_value(x, edges, cdf) > FALSE_ALARM


def test_rare_high_orders_get_the_same_variates_among_many_lanes():
    orders = np.random.default_rng(0).choice([0, 2, 5, 12], 2**14 + 3, p=[0.3, 0.67, 0.02, 0.01])
    orders[[0, -1]] = 11
    first = open_stream(jax.random.key(0), index_words(0))
    draw = jax.jit(lambda first, orders: erlang(first.lanes(len(orders)), 1, orders * 1.0))
    halves = draw(first, orders[:8194]), draw(first.advance(8193), orders[8193:])[1:]
    np.testing.assert_allclose(draw(first, orders), np.concatenate(halves), rtol=1e-6)
