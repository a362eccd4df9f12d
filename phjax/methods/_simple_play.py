"""SimplePlay (Reinecke et al.): enter an acyclic chain, and pass every phase from there on."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phjax._arrays import Vector, batch_max
from phjax._xla import LIGHT_CHUNK
from phjax.methods._method import Cost, LawMethod
from phjax.models._series import PlainSeries
from phjax.transform import to_acyclic
from phjax.variates._batches import Batch, in_chunks, sum_of
from phjax.variates._continuous import exponential
from phjax.variates._discrete import Choices, choices, choose


class Stages(NamedTuple):
    starts: Choices
    mean_stays: Vector


def setup(law: PlainSeries, dtype: np.dtype) -> Stages:
    return Stages(choices(jnp.append(law.alpha, law.atom)), (1 / law.rates).astype(dtype))


def kernel(stages: Stages, batch: Batch) -> jax.Array:
    phases = len(stages.mean_stays)

    def draw(part: Batch) -> jax.Array:
        stream = part.lanes()
        start = choose(stages.starts, stream.bits(0))

        # All lanes pass the phases together, so a rate is one number rather than a gather.
        def stay_in(phase: jax.Array) -> jax.Array:
            stay = exponential(stream.bits(1 + phase), batch.dtype) * stages.mean_stays[phase]
            return jnp.where(phase >= start, stay, 0)

        first = phases - batch_max(phases - start)
        return sum_of(stay_in, first, phases, jnp.zeros(part.count, batch.dtype))

    return in_chunks(batch, draw, LIGHT_CHUNK)


def cost(law: PlainSeries) -> Cost:
    steps = (law.alpha * np.arange(law.size, 0, -1)).sum()
    return Cost(steps, steps + 1, steps, worst_uniforms=law.size + 1, worst_logs=law.size)


SIMPLE_PLAY = LawMethod(
    "simple_play",
    "a law with an acyclic form",
    (PlainSeries,),
    setup,
    kernel,
    to_acyclic,
    cost=cost,
    default=True,
)
