"""SimplePlay (Reinecke et al.): enter an acyclic chain, and pass every phase from there on."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phjax.arrays import batch_max
from phjax.methods.method import Cost, Method, converted
from phjax.models import Acyclic, Distribution
from phjax.transform import to_acyclic
from phjax.variates.batches import Batch, in_chunks, sum_of
from phjax.variates.continuous import exponential
from phjax.variates.discrete import Choices, choices, choose
from phjax.xla import LIGHT_CHUNK


class Stages(NamedTuple):
    starts: Choices
    mean_stays: jax.Array


def take(model: Distribution) -> Distribution:
    if isinstance(model, Acyclic):
        return model
    return converted("simple_play", "a law with an acyclic form", model, to_acyclic)


def setup(model: Acyclic, dtype: np.dtype) -> Stages:
    return Stages(choices(jnp.append(*model._entry())), (1 / model.rates).astype(dtype))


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


def cost(model: Acyclic) -> Cost:
    steps = (model._start() * np.arange(model.size, 0, -1)).sum()
    return Cost(steps, steps + 1, steps, worst_uniforms=model.size + 1, worst_logs=model.size)


SIMPLE_PLAY = Method("simple_play", take, setup, kernel, cost, default_for=(Acyclic,))
