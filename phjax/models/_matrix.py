"""The form of a law with an initial vector and a matrix, whatever their structure."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from phjax._arrays import (
    Array,
    Mask,
    Matrix,
    Points,
    Vector,
    abs,
    map_chunks,
    matmul,
    namespace,
    repeat,
)
from phjax._cache import cached
from phjax._errors import Unsupported
from phjax.linalg._evaluate import Landings, height_for, ladder_values, landings
from phjax.linalg._floats import Values, power_of_two
from phjax.linalg._inverse import occupancy
from phjax.linalg._invert import chain_quantile, ladder_quantile, search_table
from phjax.linalg._ladder import (
    MOST_RUNGS,
    Chain,
    Ladder,
    generator,
    ladder_down_to,
    ladder_of_height,
    left_at_top,
)
from phjax.linalg._lane_quantiles import markovian_quantile
from phjax.linalg._moves import Moves
from phjax.linalg._values import chain_values
from phjax.models._form import Law
from phjax.models._rules import Rule

LARGEST_DENSE = 2048
# Below the least uniform that 64 bits give.
DEEPEST_TAIL = 2.0**-66
TOO_STIFF = (
    f"the tail lasts more than 2**{MOST_RUNGS - 1} times the shortest stay{{shortest}}; merge the "
    "fastest phases into their successors"
)
_TERMS_FOR_DRAWS = 32
# The most that signed terms may cost a cdf that is drawn from.
_LARGEST_CANCELLATION = 1e-4


class MatrixLaw(Law):
    """The law with survival function alpha exp(A x) 1, and the rest as an atom at zero.

    A subclass gives `size`, `start` and `transitions`, and whatever its structure does better.
    """

    atom: Array

    @property
    def size(self) -> int:
        raise NotImplementedError

    def start(self) -> Vector:
        """alpha."""
        raise NotImplementedError

    def transitions(self) -> tuple[Matrix, Vector]:
        """The rates between phases, with any diagonal, and the exit rates."""
        raise NotImplementedError

    def rates_out(self) -> tuple[Moves, Array, Vector]:
        """`transitions`, as only the diagonals that the structure fills."""
        return Moves(), *self.transitions()

    def chain(self) -> Chain:
        self._check_dense()
        moves, exits = self.transitions()
        return Chain(self.start(), self.atom, generator(moves, exits), exits)

    def _check_dense(self) -> None:
        if self.size > LARGEST_DENSE:
            raise Unsupported(
                f"this needs the dense matrix of {self.size} phases, and the limit is "
                f"{LARGEST_DENSE}. Moments, and draws with no method or gradient, use a model's "
                "structure, and HyperErlang needs no matrix at all"
            )

    @cached
    def occupancy(self) -> Matrix:
        """inv(-A)."""
        return occupancy(*self.chain()[2:])

    def stays(self) -> Callable[[Vector], Vector]:
        """Multiplies an initial vector by inv(-A), which gives the mean time in each phase."""
        return partial(matmul, b=self.occupancy())

    def moment(self, k: int) -> Array:
        # From the left, a slow phase that is seldom or never entered cannot overflow.
        stays = self.stays()
        return repeat(k, lambda i, row: (i + 1) * stays(row), self.start()).sum()

    @np.errstate(all="ignore")
    def values(self, x: Points) -> Values:
        if namespace(self, x) is jnp:
            self._check_dense()
            layout, rates, exits = self.rates_out()
            law = self.start(), self.atom, rates, exits
            return chain_values(layout, isinstance(self, MarkovianLaw), law, x)
        if np.all(x < self.ladder().reach()):
            return ladder_values(self.ladder(), x, self.landings)
        ladder = ladder_of_height(self.chain(), height_for(self.chain(), x))
        return ladder_values(ladder, x, partial(landings, ladder))

    def stop_loss(self, d: Points) -> Points:
        from phjax.models._derived import restarted

        # It is the mean times the sf of the equilibrium law.
        stays = self.stays()(self.start())
        mean, xp = stays.sum(), namespace(stays)
        alpha = xp.where(mean > 0, stays, 1) / xp.where(mean > 0, mean, self.size)
        return mean * restarted(self, xp.zeros_like(mean), alpha).values(d).sf.value()

    @np.errstate(all="ignore")
    def quantile(self, lower: Points, upper: Points) -> Points:
        if namespace(self, lower) is not np or np.min(upper, initial=0.5) < DEEPEST_TAIL:
            return chain_quantile(self.chain(), lower, upper)
        ladder, top = self.ladder(), search_table(self.ladder(), self.landings)
        return map_chunks(partial(ladder_quantile, ladder, top), ladder.chunk(), lower, upper)

    def inverse(self, for_few: bool = False) -> Partial:
        ladder = self.ladder()
        # No uniform is small enough to need the later terms.
        ladder = ladder._replace(series=ladder.series[:, :_TERMS_FOR_DRAWS])
        top = None if for_few else search_table(ladder, self.landings)
        return Partial(ladder_quantile, ladder, top)

    @cached
    def ladder(self) -> Ladder:
        """One that reaches every sample."""
        return ladder_down_to(self.chain(), DEEPEST_TAIL)

    @cached
    def landings(self) -> Landings:
        return landings(self.ladder())

    def inversion_rules(self, dtype: np.dtype) -> Iterator[Rule]:
        ladder = self.ladder()
        yield Rule(
            left_at_top(ladder) < DEEPEST_TAIL,
            ladder.step,
            TOO_STIFF.format(shortest=", which is about {value}"),
        )
        matrices, exponents, _ = ladder.rungs
        growth = (abs(matrices).sum(-1).max(-1) * power_of_two(exponents)).max()
        size = abs(ladder.alpha).sum() * growth
        yield Rule(
            size * float(np.finfo(dtype).eps) < _LARGEST_CANCELLATION,
            size,
            f"terms of size {{value}} cancel in this law's cdf, too large for {dtype}; use "
            "phjax.prepare(model), float64, or a representation with smaller entries",
        )

    def on_atom(self, x: Points) -> Mask:
        return x == 0

    def resolvent(self, chain: Chain, s: Array) -> Matrix:
        """inv(s I - A): a chain that is also killed at rate s."""
        return occupancy(chain.A - s * jnp.eye(self.size), chain.exits + s)

    def laplace(self, s: Array) -> Array:
        chain = self.chain()

        def at(s: Array) -> Array:
            return chain.atom + matmul(chain.alpha, matmul(self.resolvent(chain, s), chain.exits))

        return map_chunks(jax.vmap(at), max(1, 2**20 // self.size**2), s)


class MarkovianLaw(MatrixLaw):
    """A phase-type law: no weight and no rate is negative."""

    matrices_held: ClassVar = 2

    def quantile(self, lower: Points, upper: Points) -> Points:
        if namespace(self, lower) is np:
            return super().quantile(lower, upper)
        self._check_dense()
        layout, rates, exits = self.rates_out()
        return markovian_quantile(layout, (self.start(), self.atom, rates, exits), lower, upper)

    def expected_jumps(self) -> tuple[Array, Array]:
        """n*, and the most that remain from any phase that can be reached."""
        (alpha, _, A, _), occupancy = self.chain(), self.occupancy()
        remaining, reached = matmul(occupancy, -A.diagonal()), matmul(alpha, occupancy) > 0
        return (alpha * remaining).sum(), namespace(A).where(reached, remaining, 0).max()


def variance_of_means(probs: Vector, atom: Array, means: Vector) -> Array:
    """The variance between the parts of a mixture, where E[X**2] - mean**2 would cancel."""
    mean = (probs * means).sum()
    return (probs * (means - mean) * (means - mean)).sum() + atom * mean * mean
