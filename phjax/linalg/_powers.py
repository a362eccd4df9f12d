"""Powers of a sub-stochastic matrix by repeated squaring: P, P**2, P**4, ...

Nothing is subtracted, and each row is divided by its sum with the absorbed mass included. So a
chance of absorption of 1e-9 a step survives in float32, where 1 - 1e-9 is 1.
"""

from itertools import accumulate
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from phjax._arrays import Array, Mask, Matrix, Vector, matmul, namespace, repeat, repeat_at_most
from phjax.linalg._floats import exponent_of, power_of_two

# Only an entry that is zero is scaled up, for its gradient, which must not overflow.
_LARGEST_LIFT = 60


class Mass(NamedTuple):
    """Where chains are after some steps: one chain a row."""

    rows: Array  # times 2**exponents: the chance of each phase
    exponents: Array
    absorbed: Array

    def in_phases(self) -> Array:
        return self.rows * power_of_two(self.exponents)[..., None]

    def left(self) -> Array:
        return self.rows.sum(-1) * power_of_two(self.exponents)

    def entry(self, index: Any) -> "Mass":
        return Mass(*(part[index] for part in self))

    def then(self, power: "Mass", only: Mask | None = None) -> "Mass":
        """After the further steps of `power`, which has a row for each phase."""
        xp = namespace(self, power)
        counts = (self.rows > 0) & (power.rows > 0).any(-1)
        top = xp.where(counts, power.exponents, -np.inf).max(-1)
        top = xp.where(top > -np.inf, top, 0)
        lifts = power_of_two(xp.minimum(power.exponents - top[:, None], _LARGEST_LIFT))
        rows = matmul(self.rows * lifts, power.rows)
        shift = exponent_of(xp.where(rows.sum(-1) > 0, rows.sum(-1), 1))
        absorbed = self.absorbed + matmul(self.in_phases(), power.absorbed)
        later = Mass(rows * power_of_two(-shift)[:, None], self.exponents + top + shift, absorbed)
        return later if only is None else self.replaced(only, later)

    def replaced(self, which: Mask, other: "Mass") -> "Mass":
        xp = namespace(which, self, other)
        return Mass(
            *(xp.where(which, new.T, old.T).T for old, new in zip(self, other, strict=True))
        )


def squarings(P: Matrix, exits: Vector, levels: int) -> Mass:
    """Stacked: entry k spans 2**k steps."""

    def squared(power: Mass, _: Any) -> Mass:
        power = power.then(power)
        total = power.absorbed + power.left()
        return Mass(power.rows / total[:, None], power.exponents, power.absorbed / total)

    first = Mass(P, namespace(exits).zeros_like(exits), exits)
    if namespace(first) is np:
        powers = accumulate(range(levels - 1), squared, initial=first)
        return jax.tree.map(lambda *parts: np.stack(parts), *powers)
    return lax.scan(lambda power, _: (squared(power, None), power), first, length=levels)[1]


def one_short_of(start: Mass, powers: Mass, steps: Array, levels: Any) -> Mass:
    """After `steps` - 1 steps, for whole `steps` from 1 to below 2**`levels`."""
    xp = namespace(start, powers, steps)

    def climb(level: Any, state: tuple[Mass, Array, Mask]) -> tuple[Mass, Array, Mask]:
        # The 1 is subtracted digit by digit, because a large float would round it away.
        mass, rest, borrows = state
        odd = rest % 2 == 1
        return mass.then(powers.entry(level), odd != borrows), rest // 2, borrows & ~odd

    state = start, steps, xp.ones(steps.shape, bool)
    return repeat_at_most(levels, len(powers.rows), climb, state)[0]


def steps_to_reach(start: Mass, powers: Mass, lower: Array, upper: Array, levels: Any) -> Array:
    """The fewest steps that absorb `lower` or leave `upper`, whichever is the smaller."""
    xp = namespace(start, powers, lower)

    def is_short(mass: Mass) -> Mask:
        return xp.where(lower < upper, mass.absorbed < lower, mass.left() > upper)

    def descend(i: Any, state: tuple[Mass, Array]) -> tuple[Mass, Array]:
        mass, steps = state
        later = mass.then(powers.entry(levels - 1 - i))
        return mass.replaced(is_short(later), later), 2 * steps + is_short(later)

    return repeat(levels, descend, (start, xp.zeros_like(lower)))[1] + is_short(start)
