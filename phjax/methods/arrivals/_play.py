"""Play: walk the chain. Jump s of a path uses index s of its stream."""

from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from phjax._arrays import Array, Vector, batch_max, gather, repeat_while, stored
from phjax._streams import Stream, Words
from phjax._xla import as_one_kernel, as_pairs, from_pairs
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

    @property
    def marks(self) -> int:
        return self.flat_jumps.ends.high.size // len(self.mean_stays) ** 2 - 1

    @property
    def packing(self) -> "Packing":
        phase_bits = (len(self.mean_stays) - 1).bit_length()
        return Packing(phase_bits, phase_bits + self.marks.bit_length())

    @property
    def few_phases(self) -> bool:
        """Whether it is quicker to choose a move from every phase beforehand, in a byte each."""
        return len(self.mean_stays) <= 4 and self.flat_jumps.guide is None


class Packing(NamedTuple):
    """One integer holds a count of arrivals, a mark and a phase. A move counts one or none."""

    phase_bits: int
    bits: int  # of the mark and the phase

    def move(self, mark: jax.Array, phase: jax.Array) -> jax.Array:
        return ((mark > 0).astype(np.int32) << self.bits) | (mark << self.phase_bits) | phase

    def arrivals(self, word: jax.Array) -> jax.Array:
        return word >> self.bits

    def mark(self, word: jax.Array) -> jax.Array:
        return (word & (2**self.bits - 1)) >> self.phase_bits

    def phase(self, word: jax.Array) -> jax.Array:
        return word & (2**self.phase_bits - 1)


class Clock(NamedTuple):
    """The time since the last arrival."""

    time: jax.Array
    lost: jax.Array  # what rounding took from it, which many short stays would bias

    def after(self, stay: jax.Array, hidden: jax.Array) -> tuple["Clock", jax.Array]:
        """The clock after a jump, and its reading just before."""
        time = self.time + stay
        lost = self.lost + (stay - (time - self.time))
        return Clock(jnp.where(hidden, time, 0), jnp.where(hidden, lost, 0)), time + lost


class Walker(NamedTuple):
    phase: jax.Array
    arrived: jax.Array
    clock: Clock
    steps: jax.Array  # taken in this block
    outputs: list[jax.Array]  # the intervals path after path, and the marks if there are several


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
    if lanes > 1:
        span = min(span, 2 ** (30 - plan.packing.bits))
    # One path is all scalars, for which XLA compiles a tight loop.
    shape = (lanes,) if lanes > 1 else ()
    first = jax.tree.map(lambda word: word.reshape(shape), Stream(paths.key, paths.counter))

    def one_block(walk: Any, state: tuple[Words, Walker]) -> tuple[Words, Walker]:
        stream = Stream(first.key, state[0])
        block = stream.advance(lax.broadcasted_iota(np.uint32, (span, *shape), 0))
        walker = walk(plan, n, _variates(plan, block, dtype), state[1])
        return stream.advance(walker.steps).index, walker

    # A path that this method left has all its weight on one phase.
    phase = winner(paths.vectors, runners(paths.stream(), _START_SLOT, phases, dtype))
    alive = (paths.vectors >= -PRINTED).all(0)
    zeros, clock = jnp.zeros(shape, np.int32), Clock(*[jnp.zeros(shape, dtype)] * 2)
    empty = [jnp.full(lanes * n, np.nan, dtype), jnp.repeat(alive.astype(np.int32), n)]
    written = min(plan.marks, 2)
    arrived = jnp.where(alive.reshape(shape), zeros, n)
    state = first.index, Walker(phase.reshape(shape), arrived, clock, zeros, empty[:written])
    if lanes == 1 and n > 2 * span:
        # A block that cannot reach the last arrival need not look out for it.
        early = partial(one_block, partial(_alone, may_end=False))
        state = lax.while_loop(lambda s: ~batch_max(s[1].arrived > n - span), early, state)
    late = partial(one_block, _side_by_side if shape else _alone)
    counter, walker = repeat_while(lambda s: s[1].arrived < n, late, state)
    vectors = jnp.where(alive, jnp.arange(phases)[:, None] == walker.phase, np.nan).astype(dtype)
    after = paths._replace(counter=Words(*(w.reshape(lanes) for w in counter)), vectors=vectors)
    intervals, marks = (part.reshape(lanes, n) for part in walker.outputs + empty[written:])
    return intervals, marks, after


def _variates(plan: Plan, block: Stream, dtype: Any) -> Any:
    """What `_jump` reads, with a row for each jump."""
    bits, stays = block.bits(_JUMP_SLOT), exponential(block.bits(_STAY_SLOT), dtype)
    if not plan.few_phases:
        return bits, stays
    each = (_move(plan, bits, phase) << 8 * phase for phase in range(len(plan.mean_stays)))
    moves = reduce(jnp.bitwise_or, each)
    # As one array they are made in one pass, where the processor overlaps their random bits.
    return as_pairs(moves, stays) if dtype == np.float32 else (moves, stays)


def _move(plan: Plan, bits: Words, phase: Any) -> jax.Array:
    outcome, phases = choose(plan.jumps, bits, phase), len(plan.mean_stays)
    mark = lax.div(outcome, np.int32(phases))
    return plan.packing.move(mark, outcome - mark * phases)


def _jump(plan: Plan, row: Any, phase: jax.Array, clock: Clock) -> Any:
    """The move from `phase`, the clock after it, and the time that it ends."""
    choice, stay = row if isinstance(row, tuple) else from_pairs(row, np.int32, np.float32)
    move = (choice >> 8 * phase) & 255 if plan.few_phases else _move(plan, choice, phase)
    return move, *clock.after(stay * gather(plan.mean_stays, phase), plan.packing.mark(move) == 0)


def _alone(plan: Plan, n: int, drawn: Any, walker: Walker, may_end: bool = True) -> Walker:
    """A block of one path, which writes its arrivals as it goes."""
    packing, span = plan.packing, len(jax.tree.leaves(drawn)[0])

    def step(walker: Walker, row: Any) -> tuple[Walker, None]:
        move, clock, time = _jump(plan, row, walker.phase, walker.clock)
        walking = walker.arrived < n if may_end else np.True_
        # A hidden jump writes too: the arrival will overwrite it, and a mask would cost more.
        mode = "drop" if may_end else "promise_in_bounds"
        return Walker(
            jnp.where(walking, packing.phase(move), walker.phase),
            walker.arrived + jnp.where(walking, packing.arrivals(move), 0),
            clock,
            walker.steps + walking if may_end else walker.steps,
            _written(walker.outputs, walker.arrived, (time, packing.mark(move)), mode),
        ), None

    start = walker._replace(steps=jnp.full_like(walker.steps, 0 if may_end else span))
    return lax.scan(step, start, drawn)[0]


def _side_by_side(plan: Plan, n: int, drawn: Any, walker: Walker) -> Walker:
    """A block of many paths. They note every jump, and the arrivals are picked out afterwards."""
    packing, room = plan.packing, n - walker.arrived

    def walk(drawn: Any, mean_stays: Vector, start: Any) -> Any:
        def step(state: Any, row: Any) -> Any:
            word, clock = state
            own = plan._replace(mean_stays=mean_stays)
            move, clock, time = _jump(own, row, packing.phase(word), clock)
            word = (word & -(2**packing.bits)) + move
            return (word, clock), (word, time)

        return lax.scan(step, start, drawn)

    start = walker.phase, walker.clock
    (last, clock), (words, times) = as_one_kernel(walk, plan.few_phases)(
        drawn, plan.mean_stays, start
    )
    (span, lanes), number, marks = words.shape, packing.arrivals(words), packing.mark(words)
    before = n * lax.iota(np.int32, lanes) + walker.arrived - 1
    # Fused with the flattening, the places would be computed one at a time.
    places = stored(jnp.where((marks > 0) & (number <= room), before + number, -1)).ravel()
    outputs = _written(walker.outputs, places, (times.ravel(), marks.ravel()), "drop")

    def at_the_end() -> tuple[jax.Array, jax.Array]:
        """The jumps up to each path's last arrival, and the word there."""
        earlier = (packing.arrivals(words) < room).sum(0, np.int32)
        earlier = jnp.minimum(earlier, span - 1)
        word = jnp.take_along_axis(words, earlier[None], 0, mode="promise_in_bounds")[0]
        return jnp.where(room > 0, earlier + 1, 0), jnp.where(room > 0, word, walker.phase)

    arrived = walker.arrived + jnp.minimum(packing.arrivals(last), room)
    whole = jnp.full_like(room, span), last
    steps, last = lax.cond(batch_max(arrived == n), at_the_end, lambda: whole)
    return Walker(packing.phase(last), arrived, clock, steps, outputs)


def _written(outputs: list[jax.Array], places: jax.Array, parts: Any, mode: str) -> list[jax.Array]:
    return [
        output.at[places].set(part, mode=mode, wrap_negative_indices=False)
        for output, part in zip(outputs, parts, strict=False)
    ]


def most_jumps(process: MarkovianProcess) -> Array:
    """The expected jumps to the next arrival, from the worst phase."""
    return process.passage().expected_jumps()[1]


def work(process: MarkovianProcess) -> Work:
    return Work(*[most_jumps(process)] * 2)


PLAY: ArrivalMethod = Method(
    "play", "a MarkovArrivalProcess", (MarkovianProcess,), setup, kernel, work=work
)
