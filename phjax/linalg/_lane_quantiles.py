"""Quantiles of many Markovian laws at few levels each, with a pair of the two in each lane.

Uniformised, a tail at x is the mean over a Poisson number of jumps of the tail after that many.
Those take one product with a vector each and are found once, so Newton's steps need no matrix.
A lane that would take too many jumps first skips ahead by scaling and squaring.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from phjax._arrays import Array, set_slice, stop_gradient
from phjax.linalg._adjoint import Arrays, for_each_law, run
from phjax.linalg._floats import power_of_two
from phjax.linalg._invert import chain_quantile
from phjax.linalg._ladder import MOST_RUNGS, Chain, Rung, generator, squared, stacked, with_rung
from phjax.linalg._lanes import as_rung, by_work, largest_rate, most_jumps, taken
from phjax.linalg._moves import Moves, contract, total
from phjax.linalg._roots import increasing_root
from phjax.linalg._uniformised import (
    Jumps,
    evolved,
    from_each_phase,
    jumps_at,
    leaving_rates,
    stop_or_jump,
    terms_for,
)

# Up to this many levels do not repay a ladder for each law.
_FEW_LEVELS = 32


def markovian_quantile(layout: Moves, law: Arrays, lower: Array, upper: Array) -> Array:
    """As `ladder_quantile`, for a `law` as `chain_values` takes it. It sees all of a `vmap`."""
    tails = [tail.ravel().astype(law[0].dtype) for tail in (lower, upper)]
    return run(_QuantileKernel(layout), *stop_gradient((law, tails)))[0].reshape(lower.shape)


@dataclass(frozen=True)
class _QuantileKernel:
    layout: Moves
    counts: ClassVar = 4, 2, 1

    def value(self, inputs: Arrays, results: Arrays) -> Arrays:
        laws, levels = inputs[-1].shape
        if laws > 1 and levels <= _FEW_LEVELS:
            return [_in_lanes(self.layout, *inputs)]
        return [for_each_law(self._by_ladder, *inputs)]

    def adjoint(self, inputs: Arrays, results: Arrays, weights: Arrays) -> Arrays:
        raise NotImplementedError  # `as_quantile` gives the derivative

    def _by_ladder(self, *inputs: Array) -> Array:
        alpha, atom, rates, exits, lower, upper = inputs
        A = generator(self.layout.matrix(rates), exits)
        return chain_quantile(Chain(alpha, atom, A, exits), lower, upper)


class _Search(NamedTuple):
    """Where each lane stands. Time is counted in mean gaps between jumps."""

    vector: Array
    goal: Array  # the mass still to absorb or, from above, the mass that must remain
    from_above: Array
    elapsed: Array


def _in_lanes(layout: Moves, *inputs: Array) -> Array:
    alpha, atom, rates, exits, lower, upper = inputs
    size, (_, levels) = alpha.shape[1], lower.shape
    # Only the order matters: it puts lanes of like length in one chunk.
    work = (-jnp.log(upper) * (largest_rate(rates, exits) / exits.mean(1))[:, None]).ravel()

    def solve(stiff: Array, lane: Array, found: jax.Array) -> Array:
        owner = lax.div(lane, np.int32(levels))
        start, at_zero, moves, out = (taken(part, owner) for part in (alpha, atom, rates, exits))
        rate = leaving_rates(layout, moves, out).max(0)
        below, above = taken(lower.ravel(), lane), taken(upper.ravel(), lane)
        jumps = jumps_at(layout, moves, out, rate, jnp.ones_like(rate))
        goal = jnp.where(above < below, above, below - at_zero)
        search = _Search(start, goal, above < below, jnp.zeros_like(goal))
        skip = partial(_skipped_ahead, layout, jumps, upper=above)
        search = lax.cond(stiff, skip, lambda same: same, search)
        mean, reached = _within(layout, jumps, search, most_jumps(size))
        # After skipping, only rounding can put the goal more than one gap away.
        mean = jnp.where(stiff, jnp.minimum(mean, 1), mean)
        x = jnp.where(reached | stiff, (search.elapsed + mean) / rate, -1)
        return found.at[lane].set(x, mode="drop")

    # The lanes that the first pass leaves at -1 are stiff. As a loop, the two compile once.
    def one_pass(number: Array, found: Array) -> Array:
        return by_work(partial(solve, number > 0), found, found < 0, work, size * size)

    return lax.fori_loop(0, 2, one_pass, jnp.full_like(work, -1)).reshape(lower.shape)


def _within(layout: Moves, jumps: Jumps, search: _Search, most: int) -> tuple[Array, Array]:
    """The mean number of jumps, up to `most`, at which the goal is met; and whether it is."""
    start, goal, from_above, _ = search
    size, dtype, mass = len(start), goal.dtype, total(start)
    done = ~jnp.where(from_above, goal < mass, goal > 0)  # also where a lane is NaN

    def reach(crossing: Array) -> Array:
        """A generous bound, from the jump after which the goal is met. It is checked below."""
        slack = jnp.where(from_above, jnp.log(mass / goal), 0) + 2 * crossing**0.5
        return jnp.where(done, 0, jnp.minimum(crossing + slack, most))

    def jump(state: Any) -> Any:
        k, vector, absorbed, crossing, tails = state
        left = total(vector)
        # Rounded chances do not quite sum to 1, which every jump repeats.
        tail = jnp.where(from_above, left, absorbed) * (mass / (left + absorbed))
        crossing += jnp.where(from_above, tail > goal, tail < goal)
        moved = layout.forward(jumps.moves, vector), absorbed + contract(vector, jumps.exits)
        return k + 1, *moved, crossing, set_slice(tails, k, tail)

    def needed(crossing: Array) -> Array:
        return terms_for(jnp.nanmax(reach(crossing), initial=0), size, dtype).astype(np.int32)

    def jump_on(carry: Any) -> Any:
        state = lax.fori_loop(carry[1][0], carry[0], lambda _, state: jump(state), carry[1])
        return needed(state[3]), state

    zeros = jnp.zeros_like(goal)
    empty = jnp.zeros((int(terms_for(most, size, dtype)) + 1, len(goal)), dtype)
    first = needed(zeros), (np.int32(0), start, zeros, zeros, empty)
    _, (terms, *_, crossing, tails) = lax.while_loop(lambda c: c[1][0] < c[0], jump_on, first)
    sign, high = jnp.where(from_above, -1, 1), jnp.maximum(reach(crossing), 1)

    def residual(skipped: Array, mean: Array) -> tuple[Array, Array]:
        tail, slope = _poisson_mean(tails, terms, mean)
        error = sign * jnp.log(tail / goal)
        return jnp.where(skipped, 0, error), jnp.where(skipped, 1, sign * slope * mean / tail)

    reached = ~(residual(done, high)[0] < 0)
    low, guess = jnp.full_like(goal, np.finfo(dtype).tiny), jnp.maximum(crossing - 0.5, 0.5)
    root = increasing_root(partial(residual, done | ~reached), low, high, guess)
    return jnp.where(reached, jnp.where(done, 0, root), high), reached


def _poisson_mean(tails: Array, terms: Any, mean: Array) -> tuple[Array, Array]:
    """Of `tails[k]`, and its derivative. Horner's rule is scaled as in `_uniformised`."""

    def step(i: Any, state: Array) -> Array:
        (share, tail, slope), k = state, terms - 1 - i
        before, after = lax.dynamic_slice_in_dim(tails, k - 1, 2, allow_negative_indices=False)
        fresh, moved = stop_or_jump(mean, k, share)
        return jnp.stack(
            [fresh, fresh * before + moved * tail, fresh * (after - before) + moved * slope]
        )

    last = jnp.stack([jnp.ones_like(mean), tails[terms - 1], jnp.zeros_like(mean)])
    _, tail, slope = lax.fori_loop(0, terms - 1, step, last)
    return tail, slope


def _skipped_ahead(layout: Moves, jumps: Jumps, search: _Search, upper: Array) -> _Search:
    """Within one gap of the goal, by a ladder in each lane. NaN where that is too short."""
    start, dtype = search.vector, upper.dtype
    foot = as_rung(evolved(layout, *from_each_phase(jumps)))

    def moved(vector: Array, rung: Rung) -> Array:
        return contract(vector[:, None], rung.matrix) * power_of_two(rung.exponent)

    def too_short(top: Rung) -> Array:
        return total(moved(start, top)) >= upper

    def up(state: Any) -> Any:
        level, top, rungs = state
        return level + 1, squared(start, top), with_rung(rungs, level, top)

    first = 0, foot, stacked(foot, MOST_RUNGS)
    height, top, rungs = lax.while_loop(
        lambda state: (state[0] < MOST_RUNGS) & too_short(state[1]).any(), up, first
    )

    def down(i: Any, search: _Search) -> _Search:
        (vector, goal, from_above, elapsed), level = search, height - 1 - i
        rung = Rung(*(lax.dynamic_index_in_dim(x, level, 0, False) for x in rungs))
        later, gained = moved(vector, rung), contract(vector, rung.absorbed)
        taken = jnp.where(from_above, total(later) > goal, gained < goal)
        return _Search(
            jnp.where(taken, later, vector),
            jnp.where(taken & ~from_above, goal - gained, goal),
            from_above,
            jnp.where(taken, elapsed + power_of_two(level.astype(dtype)), elapsed),
        )

    search = lax.fori_loop(0, height, down, search)
    return search._replace(elapsed=jnp.where(too_short(top), np.nan, search.elapsed))
