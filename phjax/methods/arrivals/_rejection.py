"""Horvath and Telek's procedure for rational processes: each interval by their Algorithm 1.

As for a single law, the acceptance test divides the density in the process's own representation
by that of the proposal, so nothing cancels between the blocks.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from phjax._arrays import SHORT, Array, abs, repeat_while
from phjax._cache import cached
from phjax._streams import Stream, Words
from phjax.linalg._floats import horner, power_of_two
from phjax.linalg._ladder import times
from phjax.methods._blocks import Blocks, pass_blocks, setup_blocks
from phjax.methods._method import Method, Work, always
from phjax.methods._rejection import LEAST_ACCEPTANCE
from phjax.methods.arrivals import _vector as vector
from phjax.methods.arrivals._loops import one_by_one
from phjax.methods.arrivals._method import ArrivalMethod, Drawn, Paths
from phjax.methods.arrivals._race import runners, winner
from phjax.methods.arrivals._shared_blocks import block_chain, shared_blocks
from phjax.models._lowering import host_form
from phjax.models._process_forms import Process
from phjax.models._processes import ArrivalProcess
from phjax.models._rules import Rule
from phjax.transform._blocks import BlockForm
from phjax.variates._continuous import exponential

# At the least acceptance, this many tries all fail with probability 1e-45.
_MOST_TRIES = 2**20
# A try takes about as long as this many jumps of a walk.
_STEPS_A_TRY = 30
_OTHERS = "Use the other Feedback-Erlang method, or 'inversion'"


class Plan(NamedTuple):
    W: Array
    blocks: Blocks
    law: vector.Rungs
    proposal: vector.Rungs
    arrival: vector.Arrival


@cached
def _blocks(process: Process, name: str) -> tuple[BlockForm, np.ndarray]:
    return shared_blocks(process.chain()._replace(alpha=process.start()), name == "hypo_fe")


def setup(name: str, process: Process, dtype: np.dtype) -> Plan:
    form, W = _blocks(process, name)
    blocks = setup_blocks(
        form.orders, form.rates, form.feedback, 1 - form.feedback, form.ends, dtype
    )
    law = vector.plain_rungs(vector.process_ladder(process), dtype)
    proposal = vector.plain_rungs(vector.tall_ladder(block_chain(form, form.alpha)), dtype)
    plan = Plan(W, blocks, law, proposal, vector.setup_arrival(process, law, dtype))
    return vector.in_dtype(plan, dtype)


def kernel(plan: Plan, paths: Paths, n: int) -> Drawn:
    def variates(stream: Stream) -> Any:
        words = jnp.stack(jnp.broadcast_arrays(*stream.key, *stream.index))
        return words, vector.mark_variates(plan.arrival, stream, 0)

    small = vector.is_small(plan.arrival) and plan.W.shape[1] <= SHORT
    return one_by_one(variates, _arrive, plan, paths, n, small, vector.is_marked(plan.arrival))


def _arrive(
    plan: Plan, vectors: jax.Array, error_bound: jax.Array, drawn: Any
) -> tuple[jax.Array, ...]:
    (words, speeds), dtype = drawn, vectors.dtype
    stream = Stream(Words(*words[:2]), Words(*words[2:]))
    weights = jnp.maximum(times(vectors, plan.W), 0)
    size = vector.largest_entry(vectors)

    # An interval of -1 is still to be drawn. Attempt 0 is the mark's.
    def attempt(state: Any) -> Any:
        tries, interval, reached = state
        start = winner(weights, runners(stream.attempt(2 * tries + 1), 0, len(weights), dtype))
        own = stream.attempt(2 * tries + 2)
        x = pass_blocks(plan.blocks, own, start)
        at_step, density = _density(plan.law, vectors, x)
        ratio = density / _density(plan.proposal, weights, x)[1]
        accepted = exponential(own.bits(1), dtype) > -jnp.log(ratio)
        terms = times(abs(at_step), abs(plan.law.series[:, 0])) / plan.law.step
        negative = density < -vector.allowance(dtype) * error_bound * (size / x + terms)
        result = jnp.where(negative, np.nan, jnp.where(accepted, x, -1))
        waiting = interval < 0
        return tries + 1, jnp.where(waiting, result, interval), jnp.where(waiting, at_step, reached)

    _, interval, reached = repeat_while(
        lambda state: (state[0] < _MOST_TRIES) & (state[1] < 0),
        attempt,
        (jnp.uint32(0), 0 * vector.total(vectors) - 1, vectors),
    )
    fraction = interval / plan.law.step % 1
    return vector.finish(plan.arrival, reached, error_bound, fraction, speeds, interval)


def _density(rungs: vector.Rungs, vectors: jax.Array, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The vectors at the last whole step before x, and the density at x; zero past the top."""
    steps = x / rungs.step

    def climb(level: jax.Array, vectors: jax.Array) -> jax.Array:
        digits = jnp.floor(steps * power_of_two(-level.astype(x.dtype)))
        taken = digits != 2 * jnp.floor(digits / 2)
        return jnp.where(taken, times(vectors, rungs.matrices[level]), vectors)

    vectors = lax.fori_loop(np.int32(0), rungs.height, climb, vectors)
    density = horner(times(vectors, rungs.series), steps - jnp.floor(steps)) / rungs.step
    return vectors, jnp.where(steps < power_of_two(rungs.height.astype(x.dtype)), density, 0)


def most_tries(name: str, process: Process) -> float:
    """The expected tries for one interval, from the start or from the worst phase."""
    form, W = _blocks(process, name)
    return float(np.maximum(np.vstack([W, form.alpha]), 0).sum(-1).max())


def limits(name: str, process: Process, dtype: np.dtype) -> Iterator[Rule]:
    yield from vector.precision_rules(process, dtype)
    acceptance = 1 / most_tries(name, process)
    message = f"method {name!r} could accept {{value}} of its proposals, below {LEAST_ACCEPTANCE:g}"
    yield Rule(acceptance >= LEAST_ACCEPTANCE, acceptance, f"{message}. {_OTHERS}")


def _method(name: str) -> ArrivalMethod:
    def with_blocks(model: ArrivalProcess) -> ArrivalProcess:
        _blocks(host_form(model), name)
        return model

    return Method(
        name,
        "a process with a Feedback-Erlang form",
        (),
        partial(setup, name),
        kernel,
        with_blocks,
        partial(limits, name),
        work=lambda process: Work(*[_STEPS_A_TRY * most_tries(name, process)] * 2),
        on_host=always,
    )


HYPER_FE = _method("hyper_fe")
HYPO_FE = _method("hypo_fe")
