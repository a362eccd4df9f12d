"""Play (Reinecke et al.): walk the chain, and add up the time spent in each phase."""

from typing import Any

import jax
import jax.numpy as jnp

from phjax._arrays import gather
from phjax._streams import Stream
from phjax.methods._method import STEP_EFFORT, Cost, LawMethod
from phjax.methods._walk import Walk, setup_walk, walk_work
from phjax.models._matrix import MarkovianLaw
from phjax.variates._batches import Batch, repeat_up_to, with_refill
from phjax.variates._continuous import exponential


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


def cost(law: MarkovianLaw) -> Cost:
    steps = law.expected_jumps()[0]
    return Cost(steps, uniforms=2 * steps + 1, logs=steps)


def effort(law: MarkovianLaw) -> float:
    return 30 + STEP_EFFORT * float(law.expected_jumps()[0])


PLAY = LawMethod(
    "play",
    "a phase-type law",
    (MarkovianLaw,),
    setup_walk,
    kernel,
    work=walk_work,
    cost=cost,
    effort=effort,
)
