"""Play (Reinecke et al.): walk the chain, and add up the time spent in each phase."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from phjax.arrays import gather
from phjax.methods.method import STEP_EFFORT, Cost, Method
from phjax.methods.walk import Walk, expected_steps, setup_walk, take_markovian
from phjax.models.matrix import MatrixDistribution
from phjax.streams import Stream
from phjax.variates.batches import Batch, repeat_up_to, with_refill
from phjax.variates.continuous import exponential


def kernel(walk: Walk, batch: Batch) -> jax.Array:
    def advance(stream: Stream, state: Any) -> Any:
        def step(state: Any) -> Any:
            phase, steps, time = state
            stay = exponential(stream.bits(2 * steps + 1), batch.dtype)
            time += stay * gather(walk.mean_stays, phase)
            return walk.jump(stream, phase, steps), steps + 1, time

        # A round is summed apart from the clock, which a long walk makes too coarse for one stay.
        phase, steps, clock = state
        start = (phase, steps, jnp.zeros_like(clock))
        phase, steps, time = repeat_up_to(walk.steps_a_round, step, start)
        return phase, steps, clock + time

    fresh = (*walk.fresh(), jnp.zeros((), batch.dtype))
    return with_refill(batch, fresh, advance, lambda state: (state[0] == walk.absorbed, state[2]))


def cost(model: MatrixDistribution) -> Cost:
    steps = expected_steps(model)[0]
    return Cost(steps, uniforms=2 * steps + 1, logs=steps)


def effort(model: MatrixDistribution) -> float:
    return 30 + STEP_EFFORT * float(expected_steps(model)[0])


PLAY = Method(
    "play", partial(take_markovian, "play"), setup_walk, kernel, cost, effort, work=expected_steps
)
