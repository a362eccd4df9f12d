"""Uniform, exponential, geometric and Erlang draws, one a lane.

Each uniform takes 64 bits and is kept as its distance from the nearer end of (0, 1), so that
even float32 resolves both tails down to 2**-65.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri

from phjax._arrays import Array, batch_max, namespace, repeat, repeat_while
from phjax._streams import Stream, Words
from phjax._xla import MANY_LANES
from phjax.linalg._floats import horner
from phjax.variates._batches import on_rare_lanes

# Up to this order a product of uniforms is cheaper than rejection. In float32 it underflows with
# probability 1e-24.
_MULTIPLIED = 12
# A try fails with probability below 0.003, so this many never all do.
_MOST_TRIES = 24
ERLANG_SLOTS = 64


def nearer_tail(bits: Words, dtype: Any) -> tuple[jax.Array, jax.Array]:
    """For u = (bits + 1/2) / 2**64: whether u > 1/2, and min(u, 1 - u)."""
    above = bits.high >= np.uint32(2**31)
    return above, (bits.complement_if(above).to_float(dtype) + 0.5) * 2.0**-64


def uniform(bits: Words, dtype: Any) -> tuple[jax.Array, jax.Array]:
    """u and 1 - u."""
    return both_tails(*nearer_tail(bits, dtype))


def both_tails(above: jax.Array, tail: jax.Array) -> tuple[jax.Array, jax.Array]:
    """u and 1 - u, from what `nearer_tail` gives."""
    return jnp.where(above, 1 - tail, tail), jnp.where(above, tail, 1 - tail)


def exponential(bits: Words, dtype: Any, log: Callable[..., jax.Array] = jnp.log) -> jax.Array:
    """-log u, accurate near zero too."""
    return _minus_log(*nearer_tail(bits, dtype), log)


def _minus_log(
    above: jax.Array, tail: jax.Array, log: Callable[..., jax.Array] = jnp.log
) -> jax.Array:
    u = jnp.where(above, 1 - tail, tail)
    # Adding back what rounding took from u does the work of a log1p with no second logarithm.
    return jnp.where(above, tail - (1 - u), 0) - log(u)


def geometric_rate(stay: Array, leave: Array) -> Array:
    """-log(stay), from whichever of `stay` and `leave` = 1 - stay is the more accurate."""
    xp = namespace(stay, leave)
    with np.errstate(divide="ignore"):
        return -xp.where(stay < 0.5, xp.log(stay), xp.log1p(-leave))


def geometric(bits: Words, rate: jax.Array) -> jax.Array:
    """The repeats before leaving, from 0. A float, as it may pass any integer type."""
    return jnp.floor(exponential(bits, rate.dtype) / rate)


def erlang(stream: Stream, slot: Any, order: jax.Array) -> jax.Array:
    """Erlang variates of rate 1, from `ERLANG_SLOTS` slots. `order` is a float, 0 included.

    The papers take the logarithm of a product of uniforms at every order, which underflows and
    takes time in proportion to the order. High orders are drawn by rejection here.
    """
    multiplied = partial(_by_product, stream, slot, order)
    by_rejection = partial(_by_rejection, stream, slot + _MULTIPLIED, order)
    if order.size == 1:
        # As alternatives they count as little enough work for XLA to run it on the calling thread.
        return lax.cond((order > _MULTIPLIED).any(), partial(by_rejection, order), multiplied)
    return lax.cond(batch_max(order > _MULTIPLIED), by_rejection, lambda low: low, multiplied())


def _by_product(stream: Stream, slot: Any, order: jax.Array) -> jax.Array:
    """Zero at the high orders."""
    factors = jnp.where(order <= _MULTIPLIED, order, 0).astype(np.int32)

    def multiplied(
        first: Any, end: Any, kept: jax.Array, stream: Stream, factors: Any
    ) -> jax.Array:
        # A product p above 1/2 is kept as p - 1, which has the digits that a short time needs.
        def multiply(i: jax.Array, kept: jax.Array) -> jax.Array:
            u, rest = uniform(stream.bits(slot + first + i).stored(), order.dtype)
            product = jnp.where(kept > 0, kept, 1 + kept)
            below_one = jnp.where(kept > 0, -1, kept - product * rest)
            small = jnp.maximum(product * u, np.finfo(order.dtype).tiny)
            return jnp.where(
                first + i < factors, jnp.where(below_one > -0.5, below_one, small), kept
            )

        return repeat(batch_max(jnp.minimum(factors, end)) - first, multiply, kept)

    kept = jnp.zeros_like(order)
    if order.ndim > 1 or order.size < MANY_LANES:
        kept = multiplied(0, _MULTIPLIED, kept, stream, factors)
    else:
        # Most lanes would wait for the few of a high order. Some lanes tell which orders those are.
        shares = (factors[:256, None] > np.arange(_MULTIPLIED)).mean(0)
        common = batch_max((shares > 1 / 16).sum(dtype=np.int32))
        kept = multiplied(0, common, kept, stream, factors)
        the_rest = partial(multiplied, common, _MULTIPLIED)
        kept = on_rare_lanes(factors > common, the_rest, kept, stream, factors)
    return _minus_log(kept <= 0, abs(kept))


def _by_rejection(stream: Stream, slot: Any, order: jax.Array, total: jax.Array) -> jax.Array:
    """`total` with the high orders filled in."""

    # A negative entry is still to be drawn.
    def retry(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        tries, total = state
        return tries + 1, jnp.where(total < 0, _try_gamma(stream, slot + 2 * tries, order), total)

    start = jnp.int32(0), jnp.where(order > _MULTIPLIED, -1, total)
    _, total = repeat_while(lambda state: (state[0] < _MOST_TRIES) & (state[1] < 0), retry, start)
    return jnp.where(total < 0, np.nan, total)


def erlang_effort(orders: Any) -> float:
    """The time for a chunk that holds these orders, in the unit of `Method.effort`."""
    orders = np.asarray(orders)
    return 2 + 2 * orders[orders <= _MULTIPLIED].max(initial=0) + 22 * (orders > _MULTIPLIED).any()


def _try_gamma(stream: Stream, slot: jax.Array, shape: jax.Array) -> jax.Array:
    """One try of Marsaglia and Tsang's method; -1 where it fails."""
    above, tail = nearer_tail(stream.bits(slot), shape.dtype)
    centre = shape - 1 / 3
    w = jnp.where(above, -1, 1) * ndtri(tail) * lax.rsqrt(9 * centre)
    # Their test is 3 centre (log(1 + w) - w + w**2 / 2 - w**3 / 3), which cancels for small w.
    terms = 7 if shape.dtype == np.float32 else 15
    series = (w * w) ** 2 * horner([1 / (4 + power) for power in range(terms)], -w)
    direct = w * (1 - w * (1 / 2 - w * (1 / 3))) - jnp.log(1 + w)
    excess = 3 * centre * jnp.where(abs(w) < 0.1, series, direct)
    accepted = exponential(stream.bits(slot + 1), shape.dtype) > excess
    return jnp.where(accepted, centre + centre * w * (3 + w * (3 + w)), -1)
