"""The pdf, cdf and sf of many Markovian laws at few points each, and their adjoint.

Each pair of a law and a point is a lane. Uniformisation takes about (largest rate) * x products
with a vector. Where that is too many, or the result too near underflow, the lane takes scaling and
squaring instead. Lanes are sorted by their work, so a costly one delays only its like.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from phjax._arrays import Array, stop_gradient
from phjax._xla import by_platform, laid_out, on_cpu, small_matrices
from phjax.linalg._adjoint import Arrays
from phjax.linalg._evaluate import cleaned
from phjax.linalg._floats import exponent_of, power_of_two
from phjax.linalg._ladder import MOST_RUNGS, Rung, squared, squared_adjoint, stacked, with_rung
from phjax.linalg._moves import Moves, contract, product, total
from phjax.linalg._uniformised import (
    Jumps,
    Mass,
    evolved,
    evolved_adjoint,
    from_each_phase,
    jumps_at,
    leaving_rates,
    recorded,
)


class Lanes(NamedTuple):
    alpha: Array
    atom: Array
    rates: Array
    exits: Array
    fastest: Array  # the largest rate of leaving a phase
    x: Array


def lane_values(layout: Moves, inputs: Arrays) -> Arrays:
    """The pdf, cdf and sf, and the logarithm of the scale of the first and the last."""
    x = inputs[-1]

    def by_series(lanes: Lanes) -> tuple[Arrays, Array]:
        mass = evolved(layout, _whole_way(layout, lanes), lanes.alpha)
        return _read(lanes, _conserved(lanes, mass), jnp.zeros_like(lanes.x)), _too_far(lanes, mass)

    def by_squaring(lanes: Lanes) -> Arrays:
        jumps, identity, squarings = _first_step(layout, lanes)
        first = as_rung(evolved(layout, jumps, identity))
        top = lax.fori_loop(0, squarings.max(), partial(_square, lanes, squarings), first)
        return _read(lanes, _applied(lanes, top), top.exponent)

    found = _in_two_passes(layout, inputs, [], by_series, by_squaring, [x.ravel()] * 4, 0)
    return [part.reshape(x.shape) for part in found]


def lane_adjoint(
    layout: Moves, inputs: Arrays, weights: Arrays, align: Callable[..., Any]
) -> Arrays:
    """`align(sf, log_scale, *weights)` weighs the pdf, cdf and sf, given the scale found here."""
    *law, x = inputs

    def worth_of(lanes: Lanes, mass: Mass, exponent: Array, given: Arrays) -> tuple[Mass, Any]:
        """The weight of the mass; and the gradients in the atom, exits and x that bypass it."""
        pdf, _, sf, log_scale = _read(lanes, mass, exponent)
        of_pdf, of_cdf, of_sf = align(sf, log_scale, *given)
        exits = of_pdf * lanes.exits
        moves = jnp.where(layout.is_diagonal(lanes.rates), 0, lanes.rates)
        slopes = contract(moves, layout.at_targets(exits) - exits) - lanes.exits * exits
        of_x = contract(mass.phases, slopes) + (of_cdf * power_of_two(exponent) - of_sf) * pdf
        return Mass(exits + of_sf, of_cdf), (of_cdf, of_pdf * mass.phases, of_x)

    def gradients(lanes: Lanes, alpha: Array, moves: Array, exits: Array, direct: Any) -> Arrays:
        of_atom, of_exits, of_x = direct
        return alpha, of_atom, moves / lanes.fastest, exits / lanes.fastest + of_exits, of_x

    def by_series(lanes: Lanes, *given: Array) -> tuple[Arrays, Array]:
        jumps = _whole_way(layout, lanes)
        mass, record = recorded(layout, jumps, lanes.alpha, most_jumps(len(lanes.alpha)))
        worth, direct = worth_of(lanes, mass, jnp.zeros_like(lanes.x), given)
        found = evolved_adjoint(layout, jumps, record, worth)
        return gradients(lanes, *found, direct), _too_far(lanes, mass)

    def by_squaring(lanes: Lanes, *given: Array) -> Arrays:
        jumps, identity, squarings = _first_step(layout, lanes)
        first, record = recorded(layout, jumps, identity, 1)
        height = squarings.max()

        def up(level: Any, carry: tuple[Rung, Rung]) -> tuple[Rung, Rung]:
            return _square(lanes, squarings, level, carry[0]), with_rung(carry[1], level, carry[0])

        def down(i: Any, later: Rung) -> Rung:
            level = height - 1 - i
            rung = Rung(*(lax.dynamic_index_in_dim(x, level, 0, False) for x in rungs))
            earlier = squared_adjoint(lanes.alpha, rung, later)
            return jax.tree.map(partial(jnp.where, level < squarings), earlier, later)

        foot = as_rung(first)
        top, rungs = lax.fori_loop(0, height, up, (foot, stacked(foot, MOST_RUNGS)))
        worth, direct = worth_of(lanes, _applied(lanes, top), top.exponent, given)
        alpha = product(top.matrix, worth.phases)
        start = lanes.alpha
        of_top = Rung(start[:, None] * worth.phases, top.exponent, start * worth.absorbed)
        of_foot = lax.fori_loop(0, height, down, of_top)
        of_first = Mass(of_foot.matrix.swapaxes(0, 1), of_foot.absorbed)
        _, moves, exits = evolved_adjoint(layout, jumps, record, of_first)
        alpha += top.absorbed * worth.absorbed
        return gradients(lanes, alpha, moves[:, :, 0], exits[:, 0], direct)

    like = [*law, x.ravel()]
    *of_law, of_x = _in_two_passes(layout, inputs, weights, by_series, by_squaring, like, len(law))
    return [*of_law, of_x.reshape(x.shape)]


def most_jumps(size: int) -> int:
    """Past this mean number of jumps, squaring is about as quick, and it rounds less."""
    return max(32 * min(size, 16), 16 * size)


def largest_rate(rates: Array, exits: Array) -> Array:
    """Of each law, in size. Only the diagonal of a full matrix can be negative."""
    flat, exits = stop_gradient((rates.reshape(len(rates), -1), exits))
    # XLA finds a plain maximum several times sooner than that of absolute values.
    return jnp.maximum(
        flat.max(1), jnp.maximum(exits.max(1), (-flat[:, :: rates.shape[2] + 1]).max(1))
    )


def _in_two_passes(
    layout: Moves,
    inputs: Arrays,
    extras: Arrays,
    by_series: Callable[..., tuple[Arrays, Array]],
    by_squaring: Callable[..., Arrays],
    like: Arrays,
    of_law: int,
) -> Arrays:
    """The sums of the lanes' results: the first `of_law` for each law, the rest for each lane."""
    *law, x = inputs
    size, points = law[0].shape[1], x.shape[1]
    # Only the order rests on this lower bound of the mean number of jumps.
    mean = stop_gradient(largest_rate(*law[2:])[:, None] * x).ravel()
    extras = [part.ravel() for part in (x, *extras)]

    def add(compute: Callable[..., Any], lane: Array, state: Any) -> Any:
        def owner(lane: Array) -> Array:
            return lax.div(lane, np.int32(points))

        at, *given = (taken(part, lane) for part in extras)
        alpha, atom, rates, exits = (taken(part, owner(lane)) for part in law)
        fastest = stop_gradient(leaving_rates(layout, rates, exits).max(0))
        found, failed = compute(Lanes(alpha, atom, rates, exits, fastest, at), *given)
        sums, waiting = state
        lane = jnp.where(failed, x.size, lane)
        sums = [
            old.at[owner(lane) if i < of_law else lane].add(new.T, mode="drop")
            for i, (old, new) in enumerate(zip(sums, found, strict=True))
        ]
        return sums, waiting.at[lane].set(False, mode="drop")

    state = [jnp.zeros_like(part) for part in like], jnp.ones(x.size, bool)
    quick = ~(mean > most_jumps(size))
    state = by_work(partial(add, by_series), state, quick, mean, law[2][0].size)
    squaring = partial(add, lambda *given: (by_squaring(*given), False))
    return by_work(squaring, state, state[1], mean, 4 * size**2)[0]


def taken(array: Array, index: Array) -> Array:
    """The entries `index` of the first axis, as lanes."""
    rows = jnp.take(array, index, axis=0, mode="clip")
    return rows.T if rows.ndim < 3 else on_cpu(laid_out, rows.T)


def by_work(add: Callable[..., Any], state: Any, wanted: Array, work: Array, numbers: int) -> Any:
    """`add(indices, state)` for chunks of the `wanted` lanes, each of which holds `numbers`.

    Indices past the last lane fill the last chunk.
    """
    count = wanted.sum(dtype=np.int32)
    order = lax.cond(count > 0, _sorted, lambda *_: jnp.zeros(len(work), np.int32), wanted, work)

    def in_chunks_of(lanes: int) -> Any:
        padded = jnp.pad(order, (0, -len(order) % lanes)).reshape(-1, lanes)

        def step(i: Any, state: Any) -> Any:
            return add(lax.dynamic_index_in_dim(padded, i, 0, False), state)

        padded = jnp.where(jnp.arange(padded.size).reshape(padded.shape) < count, padded, len(work))
        return lax.fori_loop(0, (count + lanes - 1) // lanes, step, state)

    return by_platform(in_chunks_of, small_matrices(numbers), len(work))


def _sorted(wanted: Array, work: Array) -> Array:
    """The indices of the `wanted` lanes, roughly by their work, and then the rest."""
    # One array of integers sorts several times faster than keys with values.
    bits = (len(work) - 1).bit_length()
    last = 2 ** (31 - bits) - 1
    rank = jnp.clip(4 * jnp.log2(jnp.where(work > 1, work, 1)), 0, last - 1).astype(np.int32)
    keys = jnp.where(wanted, jnp.minimum(rank, last - 1), last) << bits
    return lax.sort(keys | jnp.arange(len(work), dtype=np.int32), is_stable=False) & 2**bits - 1


def _whole_way(layout: Moves, lanes: Lanes) -> Jumps:
    mean = lanes.fastest * lanes.x
    mean = jnp.where(mean > most_jumps(len(lanes.alpha)), 0, mean)
    return jumps_at(layout, lanes.rates, lanes.exits, lanes.fastest, mean)


def _conserved(lanes: Lanes, mass: Mass) -> Mass:
    """Rounded chances do not quite sum to 1, which every jump repeats."""
    found = total(mass.phases) + mass.absorbed
    factor = stop_gradient(jnp.where(found > 0, total(lanes.alpha) / found, 1))
    return Mass(mass.phases * factor, mass.absorbed * factor)


def _too_far(lanes: Lanes, mass: Mass) -> Array:
    """Whether the series was too long to sum, or the tail so thin that terms may be lost."""
    least = 2.0**30 * float(np.finfo(lanes.x.dtype).tiny)
    density = contract(mass.phases, lanes.exits) / lanes.fastest
    faint, mean = (density < least) & (total(mass.phases) < 0.5), lanes.fastest * lanes.x
    return mean > jnp.where(faint, 1, most_jumps(len(lanes.alpha)))


def _stretch(lanes: Lanes) -> Array:
    """Past the last squaring only the slowest decay is left, whose logarithm is linear in x."""
    return jnp.maximum(lanes.x * 2.0**-MOST_RUNGS * lanes.fastest, 1)


def _first_step(layout: Moves, lanes: Lanes) -> tuple[Jumps, Array, Array]:
    """A step of at most one jump on average, and how often it is doubled to reach x."""
    mean = jnp.where(_stretch(lanes) > 1, 2.0**MOST_RUNGS, lanes.fastest * lanes.x)
    squarings = jnp.clip(exponent_of(mean) + 1, 0, MOST_RUNGS)
    mean *= power_of_two(-squarings)
    jumps = jumps_at(layout, lanes.rates, lanes.exits, lanes.fastest, mean)
    return *from_each_phase(jumps), squarings.astype(np.int32)


def as_rung(mass: Mass) -> Rung:
    return Rung(mass.phases.swapaxes(0, 1), jnp.zeros_like(mass.absorbed[0]), mass.absorbed)


def _square(lanes: Lanes, squarings: Array, level: Any, rung: Rung) -> Rung:
    return jax.tree.map(partial(jnp.where, level < squarings), squared(lanes.alpha, rung), rung)


def _applied(lanes: Lanes, rung: Rung) -> Mass:
    return Mass(
        product(rung.matrix, lanes.alpha, transposed=True), contract(lanes.alpha, rung.absorbed)
    )


def _read(lanes: Lanes, mass: Mass, exponent: Array) -> Arrays:
    stretch = _stretch(lanes)
    known = jnp.where((stretch > 1) & (exponent > np.finfo(exponent.dtype).minexp), np.nan, 1)
    return (
        cleaned(contract(mass.phases, lanes.exits / lanes.fastest)) * lanes.fastest,
        cleaned(lanes.atom + mass.absorbed),
        cleaned(total(mass.phases)),
        exponent * float(np.log(2)) * stretch * known,
    )
