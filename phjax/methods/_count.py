"""Count (Neuts and Pagano): walk the chain, then draw one Erlang time for each phase."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from phjax._streams import Stream
from phjax._xla import CHUNK, size_for, whole_vectors
from phjax.methods._method import Cost, LawMethod, Work
from phjax.methods._walk import Walk, setup_walk
from phjax.models._matrix import MarkovianLaw
from phjax.variates._batches import Batch, in_chunks, repeat_up_to, with_refill
from phjax.variates._continuous import ERLANG_SLOTS, erlang

# The visits of this many (phase, sample) pairs are held at once.
_COUNTS_HELD = 2**22
# Up to this many phases, comparing with each is quicker than a scatter.
_COMPARED = 16


def kernel(walk: Walk, batch: Batch) -> jax.Array:
    phases = walk.absorbed

    def advance(stream: Stream, state: Any) -> Any:
        def step(state: Any) -> Any:
            phase, steps, visits = state
            if phases <= _COMPARED:
                visits += phase == jnp.arange(phases)[:, None]
            else:
                visits = visits.at[phase, jnp.arange(phase.size)].add(1, mode="drop")
            return walk.jump(stream, phase, steps), steps + 1, visits

        return repeat_up_to(walk.steps_a_round, step, state)

    def outcome(state: Any) -> tuple[jax.Array, jax.Array]:
        return state[0] == walk.absorbed, state[2].astype(batch.dtype)

    def draw(part: Batch) -> jax.Array:
        visits = with_refill(part, (*walk.fresh(), jnp.zeros(phases, np.int32)), advance, outcome)

        def add_times(chunk: Batch) -> jax.Array:
            stream = part.at(chunk.offset(lax.iota(np.int32, chunk.count))).attempt(1)
            counts = lax.dynamic_slice_in_dim(visits, chunk.offset(0), chunk.count, axis=1)

            def add_phase(phase: jax.Array, clock: jax.Array) -> jax.Array:
                stays = erlang(stream, phase * ERLANG_SLOTS, counts[phase])
                return clock + stays * walk.mean_stays[phase]

            return lax.fori_loop(0, phases, add_phase, jnp.zeros(chunk.count, batch.dtype))

        return in_chunks(part._replace(offset=lambda position: position), add_times)

    held = max(CHUNK.cpu, whole_vectors(_COUNTS_HELD // phases))
    return in_chunks(batch, draw, size_for(held, phases))


def cost(law: MarkovianLaw) -> Cost:
    steps = law.expected_jumps()[0]
    return Cost(steps, uniforms=2 * steps + 1, logs=law.size, worst_logs=law.size)


def work(law: MarkovianLaw) -> Work:
    """Beside the walk, every phase takes an Erlang draw, and a copy of its count in each round."""
    steps, longest = law.expected_jumps()
    return Work(steps + law.size * (1 + steps**0.5 / 4), longest)


COUNT = LawMethod(
    "count",
    "a phase-type law",
    (MarkovianLaw,),
    setup_walk,
    kernel,
    work=work,
    cost=cost,
    setup_for_few=partial(setup_walk, for_few=True),
)
