"""Maia's procedure: choose a branch, and add an exponential for each of its stages."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phjax._arrays import Vector, batch_max, gather
from phjax._xla import LIGHT_CHUNK
from phjax.methods._method import Cost, LawMethod
from phjax.models._cox import ForwardStages
from phjax.variates._batches import Batch, in_chunks, sum_of
from phjax.variates._continuous import exponential
from phjax.variates._discrete import Choices, choices, choose


class Routes(NamedTuple):
    choice: Choices
    firsts: Any  # None where every branch starts at stage 0
    lengths: jax.Array
    mean_stays: Vector


def setup(law: ForwardStages, dtype: np.dtype) -> Routes:
    firsts, lengths = law.route_lengths()
    return Routes(
        choices(law.route_probs()),
        jnp.asarray(firsts, np.int32) if firsts[lengths > 0].any() else None,
        jnp.asarray(lengths, np.int32),
        (1 / law.rates).astype(dtype),
    )


def kernel(routes: Routes, batch: Batch) -> jax.Array:
    def draw(part: Batch) -> jax.Array:
        stream = part.lanes()
        branch = choose(routes.choice, stream.bits(0))
        first = 0 if routes.firsts is None else gather(routes.firsts, branch)
        length = gather(routes.lengths, branch)

        def stay_in(stage: jax.Array) -> jax.Array:
            mean = gather(routes.mean_stays, jnp.minimum(first + stage, len(routes.mean_stays) - 1))
            stay = exponential(stream.bits(1 + stage), batch.dtype) * mean
            return jnp.where(stage < length, stay, 0)

        return sum_of(stay_in, 0, batch_max(length), jnp.zeros(part.count, batch.dtype))

    return in_chunks(batch, draw, LIGHT_CHUNK)


def cost(law: ForwardStages) -> Cost:
    probs, lengths = law.route_probs(), law.route_lengths()[1]
    steps, longest = (probs * lengths).sum(), int(lengths.max())
    return Cost(steps, steps + 1, steps, worst_uniforms=longest + 1, worst_logs=longest)


BRANCHES = LawMethod(
    "branches",
    "a Coxian or a GeneralizedCox",
    (ForwardStages,),
    setup,
    kernel,
    cost=cost,
    default=True,
)
