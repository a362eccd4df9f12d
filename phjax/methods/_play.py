"""Play (Reinecke et al.): walk the chain, and add up the time spent in each phase."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap

from phjax._arrays import gather, with_usual_promotion
from phjax._streams import Stream, Words
from phjax._xla import REFILLED, REFILLED_LAWS
from phjax.methods._method import STEP_EFFORT, Cost, LawMethod
from phjax.methods._walk import Walk, setup_walk, walk_work
from phjax.models._matrix import MarkovianLaw
from phjax.variates._batches import Batch, repeat_up_to, with_refill
from phjax.variates._continuous import exponential
from phjax.variates._discrete import unguided

# Up to this many samples of a law do not fill the lanes alone, so under `vmap` the laws share them.
_FEW = 2**9


def kernel(walk: Walk, batch: Batch) -> jax.Array:
    if batch.count > _FEW:
        return with_refill(batch, _fresh(walk), partial(_round, walk), partial(_outcome, walk))
    lanes = jax.tree.map(lambda x: jnp.broadcast_to(x, batch.count), (batch.lanes(), batch.valid))
    return _each(*jax.tree.map(lambda x: jnp.asarray(x)[None], (walk, *lanes)))[0]


def _fresh(walk: Walk) -> tuple[jax.Array, ...]:
    return *walk.fresh(), jnp.zeros((), walk.mean_stays.dtype)


def _round(walk: Walk, stream: Stream, state: Any, first_row: Any = 0) -> Any:
    def step(state: Any) -> Any:
        phase, steps, time = state
        stay = exponential(stream.bits(2 * steps + 1), time.dtype)
        time += stay * gather(walk.mean_stays, first_row + phase)
        return walk.jump(stream, first_row + phase, steps), steps + 1, time

    # A round is summed apart from the clock, which a long walk makes too coarse for one stay.
    phase, steps, clock = state
    start = (phase, steps, jnp.zeros_like(clock))
    phase, steps, time = repeat_up_to(walk.steps_a_round, step, start)
    return phase, steps, clock + time


def _outcome(walk: Walk, state: Any) -> tuple[jax.Array, jax.Array]:
    return state[0] == walk.absorbed, state[2]


@custom_vmap
@with_usual_promotion
def _each(walks: Walk, streams: Stream, valid: jax.Array) -> jax.Array:
    """`walks` has a first axis of laws, and the other arrays have the shape (laws, samples)."""
    (laws, samples), rows = valid.shape, walks.mean_stays.shape[1]
    joined = one = jax.tree.map(lambda x: x[0], walks)
    if laws > 1:
        ends = Words(*(word.reshape(laws * rows, -1) for word in walks.successors.ends))
        longest = jnp.where(valid[:, 0], walks.steps_a_round, 2).max()
        joined = Walk(unguided(ends), walks.mean_stays.ravel(), longest // 2 + 1)

    def advance(place: Stream, state: Any) -> Any:
        lane = jnp.minimum(place.index.low, valid.size - 1).astype(np.int32)
        stream, sound = jax.tree.map(lambda x: gather(x.ravel(), lane), (streams, valid))
        stream = Stream(stream.key.stored(), stream.index.stored())
        phase, *rest = _round(joined, stream, state, lax.div(lane, np.int32(samples)) * rows)
        return jnp.where(sound, phase, one.absorbed), *rest

    # The index of a stream that starts at zero tells each lane its place.
    zero = Words(np.uint32(0), np.uint32(0))
    places = Batch(Stream(zero, zero), valid.size, one.mean_stays.dtype, jnp.array(True))
    lanes = REFILLED_LAWS if laws > 1 else REFILLED
    times = with_refill(places, _fresh(one), advance, partial(_outcome, one), lanes=lanes)
    return times.reshape(laws, samples)


@_each.def_vmap
def _each_under_vmap(size: int, batched: Any, walks: Walk, *lanes: Any) -> tuple[jax.Array, bool]:
    """The new axis joins that of the laws or, where it has one law, that of the samples."""
    into = 0 if any(jax.tree.leaves(batched[0])) else 1
    shape = lanes[-1].shape[-2:]
    if not size:
        return jnp.zeros((0, *shape), walks.mean_stays.dtype), True

    def folded(mapped: bool, x: jax.Array) -> jax.Array:
        x = x if mapped else lax.broadcast(x, (size,))
        return lax.collapse(jnp.moveaxis(x, 0, into), into, into + 2)

    walks = walks if into else jax.tree.map(folded, batched[0], walks)
    times = _each(walks, *jax.tree.map(folded, tuple(batched[1:]), lanes))
    return jnp.moveaxis(times.reshape(*shape[:into], size, *shape[into:]), into, 0), True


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
    setup_for_few=partial(setup_walk, for_few=True),
)
