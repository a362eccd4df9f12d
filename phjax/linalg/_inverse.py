"""The inverse of a sub-generator, accurate in every entry however stiff the chain."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from phjax._arrays import (
    Array,
    matmul,
    namespace,
    repeat,
    repeat_while,
    set_slice,
    with_usual_promotion,
)
from phjax._xla import computed_once, lanes_under_vmap


def occupancy(A: Array, exits: Array) -> Array:
    """inv(-A) for a Markovian `A` whose rows sum to `-exits`: the mean time in j from i."""
    return _eliminate(A, exits) if namespace(A, exits) is np else _differentiable(A, exits)


def _eliminate(A: Array, exits: Array) -> Array:
    # Gauss-Jordan in the manner of Grassmann, Taksar and Heyman: a pivot is the sum of the
    # rates that leave its phase, never the difference that the diagonal would hold.
    xp = namespace(A, exits)
    size = len(A)
    phases = xp.arange(size).reshape(size, *[1] * (exits.ndim - 1))  # lanes may follow

    def remove_phase(k: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        # Columns before k already hold the inverse, and those after k still hold rates.
        work, leaving = state
        pivot = xp.where(phases > k, work[k], 0).sum(0) + leaving[k]
        row, share = xp.where(phases == k, 1, work[k]) / pivot, leaving[k] / pivot
        into = work[:, k] * (phases != k)
        if exits.ndim > 1:
            # XLA makes one vectorised pass of selects, but writes a slice entry by entry.
            here, (row, share, into) = phases == k, computed_once((row, share, into))
            work = jnp.where(here[:, None], row, jnp.where(here, 0, work) + into[:, None] * row)
            return work, jnp.where(here, share, leaving + into * share)
        work = set_slice(work, k, 0, axis=1)
        work += into[:, None] * row
        return set_slice(work, k, row), set_slice(leaving + into * share, k, share)

    return repeat(size, remove_phase, (A + xp.zeros_like(exits), exits))[0]


@jax.custom_jvp
def _differentiable(A: jax.Array, exits: jax.Array) -> jax.Array:
    return lanes_under_vmap(_eliminate, A, exits)


@_differentiable.defjvp
@with_usual_promotion
def _occupancy_jvp(primals: Any, tangents: Any) -> Any:
    inverse = _differentiable(*primals)
    return inverse, matmul(matmul(inverse, tangents[0]), inverse)


def reaches(A: Array, targets: Array) -> Array:
    """Which phases have a path of positive rates to a phase in the mask `targets`."""

    def widen(state: tuple[Array, Array]) -> tuple[Array, Array]:
        known, fresh = state
        # The host reads each column once, so a long chain costs it no more than a full matrix.
        into = A[:, fresh] if namespace(A, targets) is np else jnp.where(fresh, A, 0)
        found = known | (into > 0).any(-1)
        return found, (found != known) & ~found.all()

    return repeat_while(lambda state: state[1], widen, (targets, targets & ~targets.all()))[0]
