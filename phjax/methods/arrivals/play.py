"""Play: walk the chain. Jump s of a path uses index s of its stream."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from phjax.arrays import Array, gather, repeat_while
from phjax.methods.arrivals.loops import BLOCK
from phjax.methods.arrivals.method import ArrivalMethod, Drawn, Paths
from phjax.methods.arrivals.race import runners, winner
from phjax.methods.method import MOST_STEPS_A_SAMPLE
from phjax.methods.walk import expected_steps
from phjax.models import MarkovArrivalProcess
from phjax.models.rules import PRINTED, Rule
from phjax.streams import Words
from phjax.variates.continuous import exponential
from phjax.variates.discrete import Choices, choices, choose

_JUMP_SLOT, _STAY_SLOT, _START_SLOT = 0, 1, 2


class Plan(NamedTuple):
    jumps: Choices  # outcome k * phases + j enters phase j with mark k, or with none if k is 0
    mean_stays: jax.Array


class Walker(NamedTuple):
    phase: jax.Array
    arrived: jax.Array
    clock: jax.Array  # since the last arrival
    lost: jax.Array  # what rounding took from the clock, which many short stays would bias
    steps: jax.Array  # taken in this block


def setup(process: MarkovArrivalProcess, dtype: np.dtype) -> Plan:
    D0 = process._chain().A
    rates = jnp.hstack([jnp.maximum(D0, 0), *process.matrices[1:]])
    return Plan(choices(rates), (-1 / D0.diagonal()).astype(dtype))


def kernel(plan: Plan, paths: Paths, n: int) -> Drawn:
    (phases, lanes), dtype = paths.vectors.shape, paths.vectors.dtype
    span = min(n + n // 8 + 8, max(BLOCK // lanes, 32))

    def walk(plan: Plan, walker: Walker, bits: Words, stays: jax.Array) -> Any:
        def jump(walker: Walker, drawn: Any) -> Any:
            phase, arrived, clock, lost, steps = walker
            outcome = choose(plan.jumps, drawn[0], phase)
            mark = lax.div(outcome, np.int32(phases))
            stay = drawn[1] * gather(plan.mean_stays, phase)
            later = clock + stay
            lost += stay - (later - clock)
            hidden, walking = mark == 0, arrived < n
            walker = Walker(
                jnp.where(walking, outcome - mark * phases, phase),
                arrived + (walking & ~hidden),
                jnp.where(hidden, later, 0),
                jnp.where(hidden, lost, 0),
                steps + walking,
            )
            return walker, (jnp.where(hidden, n, arrived), later + lost, mark)

        return lax.scan(jump, walker, (bits, stays))

    def one_block(state: Any) -> Any:
        paths, walker, intervals, marks = state
        stream = paths.stream(lax.iota(np.uint32, span)[:, None])
        drawn = stream.bits(_JUMP_SLOT), exponential(stream.bits(_STAY_SLOT), dtype)
        walker, (place, interval, mark) = walk(plan, walker._replace(steps=zeros), *drawn)
        at = lax.iota(np.int32, lanes), place
        return (
            paths._replace(counter=paths.stream(walker.steps).index),
            walker,
            intervals.at[at].set(interval, mode="drop", wrap_negative_indices=False),
            marks.at[at].set(mark, mode="drop", wrap_negative_indices=False),
        )

    # A path that this method left has all its weight on one phase.
    phase = winner(paths.vectors, runners(paths.stream(), _START_SLOT, phases, dtype))
    alive = (paths.vectors >= -PRINTED).all(0)
    zeros, no_time = jnp.zeros(lanes, np.int32), jnp.zeros(lanes, dtype)
    walker = Walker(phase, jnp.where(alive, zeros, n), no_time, no_time, zeros)
    empty = jnp.full((lanes, n), np.nan, dtype), jnp.zeros((lanes, n), np.int32)
    paths, walker, intervals, marks = repeat_while(
        lambda state: state[1].arrived < n, one_block, (paths, walker, *empty)
    )
    vectors = (jnp.arange(phases)[:, None] == walker.phase).astype(dtype)
    return intervals, marks, paths._replace(vectors=jnp.where(alive, vectors, np.nan))


def most_jumps(process: MarkovArrivalProcess) -> Array:
    """The expected jumps to the next arrival, from the worst phase."""
    return expected_steps(process._hidden())[1]


def limits(process: MarkovArrivalProcess, dtype: np.dtype) -> Iterator[Rule]:
    jumps = most_jumps(process)
    yield Rule(
        jumps <= MOST_STEPS_A_SAMPLE,
        jumps,
        "method 'play' can take about {value} jumps for one arrival, and the limit is "
        f"{MOST_STEPS_A_SAMPLE:g}. Leave out the method, or use 'inversion'",
    )


PLAY = ArrivalMethod(
    "play", setup, kernel, limits, takes=MarkovArrivalProcess, in_numpy=False, work=most_jumps
)
