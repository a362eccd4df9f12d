"""alpha exp(A x) by uniformisation, with a law in each lane.

With q the largest rate, P = I + A / q is the matrix of a chain that jumps at the times of a
Poisson process, and exp(A x) is the mean of its powers. Horner's rule is scaled here so that each
step is a weighted mean: nothing is subtracted, and nothing overflows.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from phjax._arrays import Array, set_slice, stop_gradient
from phjax.linalg._moves import Moves, contract


class Jumps(NamedTuple):
    """The chances of each move and of absorption at a jump, and the mean number of jumps."""

    moves: Array
    exits: Array
    mean: Array


class Mass(NamedTuple):
    """What is in each phase, and what has been absorbed. Or a weight for each of those."""

    phases: Array
    absorbed: Array


def leaving_rates(layout: Moves, rates: Array, exits: Array) -> Array:
    return contract(rates, ~layout.is_diagonal(rates)) + exits


def jumps_at(layout: Moves, rates: Array, exits: Array, rate: Array, mean: Array) -> Jumps:
    """For jumps at a `rate` that no phase exceeds."""
    staying = rate - leaving_rates(layout, rates, exits)
    staying += stop_gradient(jnp.maximum(-staying, 0))
    return Jumps(jnp.where(layout.is_diagonal(rates), staying, rates) / rate, exits / rate, mean)


def terms_for(mean: Any, size: int, dtype: np.dtype) -> Any:
    """How many jumps leave out less than a rounding of any entry."""
    deviations, extra = (5.7, 6) if dtype == np.float32 else (8.5, 13)
    # The farthest phase is first reached after size - 1 jumps.
    return size + extra + mean + deviations * mean**0.5


def from_each_phase(jumps: Jumps) -> tuple[Jumps, Array]:
    """The jumps and the start with which `evolved` gives the whole of exp(A x)."""
    moves, exits, mean = jumps
    identity = jnp.eye(len(exits), dtype=mean.dtype)[..., None] + jnp.zeros_like(mean)
    return Jumps(moves[:, :, None], exits[:, None], mean), identity


def evolved(layout: Moves, jumps: Jumps, start: Array) -> Mass:
    """`start` is (phases, lanes), or (phases, vectors, lanes) if `jumps` has that axis too."""
    terms = _terms(jumps)

    def step(i: Any, state: tuple[Mass, Array]) -> tuple[Mass, Array]:
        return _step(layout, jumps, start, terms - i, *state)

    return lax.fori_loop(0, terms, step, _last(jumps, start))[0]


def recorded(layout: Moves, jumps: Jumps, start: Array, most: float) -> tuple[Mass, Any]:
    """`evolved` for a mean of at most `most`, and the record that `evolved_adjoint` reads."""
    terms, first = _terms(jumps), _last(jumps, start)
    capacity = int(terms_for(most, len(start), start.dtype)) + 1

    def step(i: Any, carry: Any) -> Any:
        (mass, share), (vectors, shares) = carry
        record = set_slice(vectors, i, mass.phases), set_slice(shares, i, share)
        return _step(layout, jumps, start, terms - i, mass, share), record

    empty = tuple(jnp.zeros((capacity, *x.shape), x.dtype) for x in (start, first[1]))
    (mass, _), record = lax.fori_loop(0, terms, step, (first, empty))
    return mass, record


def evolved_adjoint(
    layout: Moves, jumps: Jumps, record: Any, weights: Mass
) -> tuple[Array, Array, Array]:
    """The gradient of the weighted mass in the start, the moves and the exits.

    More of a move or an exit is that much less of staying. So each gains the mass before a jump
    times the change in what that mass is worth after it, as in the E-step of the EM algorithm.
    """
    terms = _terms(jumps)

    def over_vectors(a: Array, b: Array) -> Array:
        if weights.phases.ndim == 2:
            return a * b
        return contract(a, b, (-2, -2))[..., None, :]

    def step(i: Any, carry: Any) -> Any:
        worth, start, moves, exits = carry
        vector, share = (lax.dynamic_index_in_dim(x, terms - 1 - i, 0, False) for x in record)
        fresh, moved = stop_or_jump(jumps.mean, i + 1, share)
        vector, after = vector * moved, layout.at_targets(worth.phases)
        before = contract(jumps.moves, after) + jumps.exits * worth.absorbed
        return (
            Mass(moved * before, moved * worth.absorbed),
            start + fresh * worth.phases,
            moves + over_vectors(vector[None], after - worth.phases),
            exits + over_vectors(vector, worth.absorbed - worth.phases),
        )

    zeros = jax.tree.map(jnp.zeros_like, (weights.phases, jumps.moves, jumps.exits))
    worth, start, moves, exits = lax.fori_loop(0, terms, step, (weights, *zeros))
    return start + worth.phases, moves, exits


def _terms(jumps: Jumps) -> Array:
    most = jnp.where(jumps.mean > 0, stop_gradient(jumps.mean), 0).max()
    return terms_for(most, len(jumps.exits), most.dtype).astype(np.int32)


def _last(jumps: Jumps, start: Array) -> tuple[Mass, Array]:
    return Mass(start, jnp.zeros_like(start[0])), jnp.ones_like(jumps.mean)


def stop_or_jump(mean: Array, k: Any, share: Array) -> tuple[Array, Array]:
    """Given at least k - 1 jumps, the chance of no more and of more. `share` is the first for k."""
    ratio = mean / k.astype(share.dtype)
    return share / (share + ratio), ratio / (share + ratio)


def _step(
    layout: Moves, jumps: Jumps, start: Array, k: Any, mass: Mass, share: Array
) -> tuple[Mass, Array]:
    fresh, moved = stop_or_jump(jumps.mean, k, share)
    phases = fresh * start + moved * layout.forward(jumps.moves, mass.phases)
    return Mass(phases, moved * (mass.absorbed + contract(mass.phases, jumps.exits))), fresh
