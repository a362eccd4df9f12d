"""The jump chain that Play and Count both walk."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phjax._streams import Stream
from phjax.methods._method import Work
from phjax.models._matrix import MarkovianLaw
from phjax.variates._discrete import Choices, choices, choose


class Walk(NamedTuple):
    """With n phases, position n is absorption and position n + 1 is before the start."""

    successors: Choices
    mean_stays: jax.Array  # zero at the two extra positions
    steps_a_round: jax.Array

    @property
    def absorbed(self) -> int:
        return len(self.mean_stays) - 2

    def fresh(self) -> tuple[jax.Array, jax.Array]:
        """The position and the count of steps of a sample not yet begun."""
        return jnp.int32(self.absorbed + 1), jnp.uint32(0)

    def jump(self, stream: Stream, phase: jax.Array, steps: jax.Array) -> jax.Array:
        """Step j chooses with slot 2j, which leaves 2j + 1 for its time."""
        return choose(self.successors, stream.bits(2 * steps), phase)


def setup_walk(law: MarkovianLaw, dtype: np.dtype, for_few: bool = False) -> Walk:
    alpha, atom, A, exits = law.chain()
    moves = jnp.column_stack([jnp.maximum(A, 0), exits])
    stay_absorbed = jnp.arange(law.size + 1) == law.size
    successors = choices(jnp.vstack([moves, stay_absorbed, jnp.append(alpha, atom)]), for_few)
    mean_stays = jnp.pad(-1 / A.diagonal(), (0, 2)).astype(dtype)
    # A longer round refills less often, but leaves finished lanes idle for longer.
    steps = jnp.clip(jnp.nan_to_num(2 * jnp.sqrt(law.expected_jumps()[0])), 2, 256)
    return Walk(successors, mean_stays, steps.astype(np.int32))


def walk_work(law: MarkovianLaw) -> Work:
    return Work(*law.expected_jumps())
