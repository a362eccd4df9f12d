"""Bisection: halve the span of steps in which the chain is absorbed, until one step is left.

A chain that is absorbed within the next 2 h steps either is so within h, or is then in some phase
from which it is absorbed within h more. Each such choice is one binary digit of the count.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phjax._arrays import Array, batch_max, compiled, namespace, repeat
from phjax.linalg._powers import Mass
from phjax.methods._counts import delayed, limits
from phjax.methods._method import Cost, LawMethod
from phjax.models._discrete_form import DiscreteLaw
from phjax.variates._batches import Batch, in_chunks
from phjax.variates._discrete import Choices, choices, choose

# A larger law is set up on the host, for only as many digits as it needs.
_LARGEST_IN_JAX = 64


class Halvings(NamedTuple):
    starts: Choices
    halves: Choices  # stacked by digit; from a phase, outcome 0 is the earlier half
    digits: Array


def setup(law: DiscreteLaw, dtype: np.dtype) -> Halvings:
    start, powers, digits = delayed(law, dtype)
    return _tables(start, _weights(powers), digits)


def _weights(powers: Mass) -> Array:
    xp, ends = namespace(powers), powers.absorbed
    weights = xp.concatenate([ends[..., None], powers.in_phases() * ends[:, None]], -1)
    # No draw comes to a phase from which it cannot be absorbed in time.
    totals = weights.sum(-1, keepdims=True)
    return xp.where(totals > 0, weights / xp.where(totals > 0, totals, 1), 1)


@compiled()
def _tables(start: Array, weights: Array, digits: Array) -> Halvings:
    return Halvings(choices(start), jax.vmap(choices)(weights), digits)


def kernel(plan: Halvings, batch: Batch) -> jax.Array:
    digits = batch_max(plan.digits)

    def draw(part: Batch) -> jax.Array:
        stream = part.lanes()

        def add_digit(i: jax.Array, state: Any) -> Any:
            (phase, count), digit = state, digits - 1 - i
            table = jax.tree.map(lambda stacked: stacked[digit], plan.halves)
            half = choose(table, stream.bits(digit + 1), phase)
            return jnp.where(half > 0, half - 1, phase), 2 * count + (half > 0)

        first = choose(plan.starts, stream.bits(0)), jnp.zeros(part.count, batch.dtype)
        return repeat(digits, add_digit, first)[1]

    return in_chunks(batch, draw)


def cost(law: DiscreteLaw) -> Cost:
    draws = 1 + delayed(law, np.dtype(np.int64))[2]
    return Cost(steps=0, uniforms=draws, logs=0, worst_uniforms=draws, worst_logs=0)


BISECTION = LawMethod(
    "bisection",
    "a discrete phase-type law",
    (DiscreteLaw,),
    setup,
    kernel,
    limits=limits,
    on_host=lambda law: law.size > _LARGEST_IN_JAX,
    cost=cost,
    default=True,
)
