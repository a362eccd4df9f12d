"""Play: walk the chain. Jump s of a path uses index s of its stream."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from phjax._arrays import Array, Vector, batch_max, gather, repeat_while
from phjax._streams import Stream, Words
from phjax._xla import as_pairs, from_pairs
from phjax.methods._method import Method, Work
from phjax.methods.arrivals._method import ArrivalMethod, Drawn, Paths
from phjax.methods.arrivals._race import runners, winner
from phjax.models._process_forms import MarkovianProcess
from phjax.models._rules import PRINTED
from phjax.variates._continuous import exponential
from phjax.variates._discrete import Choices, choices, choose

_JUMP_SLOT, _STAY_SLOT, _START_SLOT = 0, 1, 2
# The random numbers of this many jumps are made at once, over all lanes.
_BLOCK = 2**16


class Plan(NamedTuple):
    # Outcome k * phases + j enters phase j with mark k, or with none if k is 0. The tables are
    # flat, or XLA would take a look-up for a read of all of them and not compile a tight loop.
    flat_jumps: Choices
    mean_stays: Vector

    @property
    def jumps(self) -> Choices:
        rows = (len(self.mean_stays), -1)
        return jax.tree.map(lambda part: part.reshape(rows if part.ndim else ()), self.flat_jumps)


class Walker(NamedTuple):
    phase: jax.Array
    arrived: jax.Array
    clock: jax.Array  # since the last arrival
    lost: jax.Array  # what rounding took from the clock, which many short stays would bias
    steps: jax.Array  # taken in this block
    intervals: jax.Array
    marks: jax.Array


def setup(process: MarkovianProcess, dtype: np.dtype) -> Plan:
    D0 = process.chain().A
    rates = jnp.hstack([jnp.maximum(D0, 0), *process.matrices[1:]])
    flat = jax.tree.map(lambda part: part.ravel() if part.ndim else part, choices(rates))
    return Plan(flat, (-1 / D0.diagonal()).astype(dtype))


def kernel(plan: Plan, paths: Paths, n: int) -> Drawn:
    (phases, lanes), dtype = paths.vectors.shape, paths.vectors.dtype
    # Equal blocks, enough for a chain with few hidden jumps, leave few random numbers unused.
    steps = max(n + n // 16 + 2, 32 // lanes)
    span = -(-steps // -(-steps // max(_BLOCK // lanes, 32)))
    if span > 64:
        span += -span % 64  # XLA vectorises only what it can split evenly over the cores
    marked = plan.jumps.ends.high.shape[1] > 2 * phases
    # One path is all scalars, for which XLA compiles a tight loop.
    shape = (lanes,) if lanes > 1 else ()
    lane = (lax.iota(np.int32, lanes),) if shape else ()
    first = jax.tree.map(lambda word: word.reshape(shape), Stream(paths.key, paths.counter))

    def one_block(may_end: bool, state: tuple[Words, Walker]) -> tuple[Words, Walker]:
        stream = Stream(first.key, state[0])
        block = stream.advance(lax.broadcasted_iota(np.uint32, (span, *shape), 0))
        stays = exponential(block.bits(_STAY_SLOT), dtype)
        outcome = _outcomes(plan, block.bits(_JUMP_SLOT), stays)

        def jump(step: jax.Array, walker: Walker) -> Walker:
            mark, phase, stay = outcome(step, walker.phase)
            stay *= gather(plan.mean_stays, walker.phase)
            clock = walker.clock + stay
            lost = walker.lost + (stay - (clock - walker.clock))
            hidden, walking = mark == 0, walker.arrived < n if may_end else np.True_
            # A hidden jump writes too: the arrival will overwrite it, and a mask would cost more.
            at = (*lane, walker.arrived)
            return Walker(
                jnp.where(walking, phase, walker.phase),
                walker.arrived + (walking & ~hidden),
                jnp.where(hidden, clock, 0),
                jnp.where(hidden, lost, 0),
                walker.steps + walking if may_end else walker.steps,
                _put(walker.intervals, at, clock + lost, may_end),
                _put(walker.marks, at, mark, may_end) if marked else walker.marks,
            )

        start = state[1]._replace(steps=zeros if may_end else zeros + span)
        walker = lax.fori_loop(0, span, jump, start)
        return stream.advance(walker.steps).index, walker

    # A path that this method left has all its weight on one phase.
    phase = winner(paths.vectors, runners(paths.stream(), _START_SLOT, phases, dtype))
    alive = (paths.vectors >= -PRINTED).all(0)
    zeros, no_time = jnp.zeros(shape, np.int32), jnp.zeros(shape, dtype)
    marks = jnp.broadcast_to(alive.reshape(*shape, 1).astype(np.int32), (*shape, n))
    empty = jnp.full((*shape, n), np.nan, dtype), marks
    arrived = jnp.where(alive.reshape(shape), zeros, n)
    walker = Walker(phase.reshape(shape), arrived, no_time, no_time, zeros, *empty)
    state = first.index, walker
    if lanes == 1 and n > 2 * span:
        # A block that cannot reach the last arrival need not look out for it.
        state = lax.while_loop(
            lambda s: ~batch_max(s[1].arrived > n - span), partial(one_block, False), state
        )
    counter, walker = repeat_while(lambda s: s[1].arrived < n, partial(one_block, True), state)
    vectors = jnp.where(alive, jnp.arange(phases)[:, None] == walker.phase, np.nan).astype(dtype)
    after = paths._replace(counter=Words(*(w.reshape(lanes) for w in counter)), vectors=vectors)
    return walker.intervals.reshape(lanes, n), walker.marks.reshape(lanes, n), after


def _outcomes(plan: Plan, bits: Words, stays: jax.Array) -> Callable[[Any, Any], Any]:
    """The mark, the next phase and the unit stay, from the step within a block and the phase."""
    phases = len(plan.mean_stays)

    def chosen(bits: Words, phase: Any) -> tuple[jax.Array, jax.Array]:
        outcome = choose(plan.jumps, bits, phase)
        mark = lax.div(outcome, np.int32(phases))
        return mark, outcome - mark * phases

    def one_at_a_time(step: Any, phase: Any) -> Any:
        return *chosen(Words(*(_row(word, step) for word in bits)), phase), _row(stays, step)

    if phases > 4 or plan.jumps.guide is not None:
        return one_at_a_time

    # With few phases it is quicker to choose for all of them beforehand, in six bits for each.
    packed = jnp.zeros(bits.high.shape, np.int32)
    for phase in range(phases):
        mark, following = chosen(bits, phase)
        packed |= (4 * mark + following) << 6 * phase
    read = _reader(packed, stays)

    def unpacked(step: Any, phase: Any) -> Any:
        codes, stay = read(step)
        code = codes >> 6 * phase
        return (code >> 2) & 15, code & 3, stay

    return unpacked


def _reader(codes: jax.Array, stays: jax.Array) -> Callable[[Any], tuple[jax.Array, jax.Array]]:
    """Both at one step of a block."""
    if stays.ndim > 1 or stays.dtype != np.float32:
        return lambda step: (_row(codes, step), _row(stays, step))
    # As one array they are made in one pass, where the processor overlaps their random bits.
    pairs = as_pairs(codes, stays)
    return lambda step: from_pairs(_row(pairs, step), codes.dtype, stays.dtype)


def _put(output: jax.Array, at: Any, values: jax.Array, may_end: bool) -> jax.Array:
    mode = "drop" if may_end else "promise_in_bounds"
    return output.at[at].set(values, mode=mode, wrap_negative_indices=False)


def _row(block: jax.Array, step: jax.Array) -> jax.Array:
    return lax.dynamic_index_in_dim(block, step, keepdims=False, allow_negative_indices=False)


def most_jumps(process: MarkovianProcess) -> Array:
    """The expected jumps to the next arrival, from the worst phase."""
    return process.passage().expected_jumps()[1]


def work(process: MarkovianProcess) -> Work:
    return Work(*[most_jumps(process)] * 2)


PLAY: ArrivalMethod = Method(
    "play", "a MarkovArrivalProcess", (MarkovianProcess,), setup, kernel, work=work
)
