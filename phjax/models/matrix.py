"""Laws given by an initial vector and a matrix, whatever their structure."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike

from phjax.arrays import (
    Array,
    compiled,
    constant,
    is_traced,
    map_chunks,
    matmul,
    namespace,
    repeat,
    with_gradient_of,
)
from phjax.linalg.evaluate import SHARED_RUNGS, Landings, height_for, ladder_values, landings
from phjax.linalg.floats import Values, accurate_sum, power_of_two
from phjax.linalg.inverse import occupancy
from phjax.linalg.invert import ladder_quantile, search_table
from phjax.linalg.ladder import (
    MOST_RUNGS,
    Chain,
    Ladder,
    ladder_down_to,
    ladder_of_height,
    left_at_top,
)
from phjax.models.base import Distribution, summarise
from phjax.models.model import Remainder, nan_unless, on_host, remembered, settle, validate
from phjax.models.rules import Rule

LARGEST_DENSE = 2048
# Below the least uniform that 64 bits give.
DEEPEST_TAIL = 2.0**-66
_TERMS_FOR_DRAWS = 32
# The most that signed terms may cost a cdf that is drawn from.
_LARGEST_CANCELLATION = 1e-4


class MatrixDistribution(Distribution):
    """The law with survival function alpha exp(A x) 1, and the rest as an atom at zero.

    A subclass gives `size` and `_dense`, and overrides what its structure does better.
    """

    @property
    def size(self) -> int:
        """The number of phases."""
        raise NotImplementedError

    def _dense(self) -> Chain:
        raise NotImplementedError

    def _chain(self) -> Chain:
        if self.size > LARGEST_DENSE:
            raise ValueError(
                f"this needs the dense matrix of {self.size} phases, and the limit is "
                f"{LARGEST_DENSE}. Moments, and draws with no method or gradient, use a model's "
                "structure, and HyperErlang needs no matrix at all"
            )
        return self._dense()

    def _occupancy(self) -> Array:
        """inv(-A)."""
        return remembered(self, "occupancy", lambda: occupancy(*self._chain()[2:]))

    def _entry(self) -> tuple[Array, Array]:
        """alpha and the atom."""
        return self._chain()[:2]

    def _start(self) -> Array:
        return self._entry()[0]

    def _atom(self) -> Array:
        return self._entry()[1]

    def _stays(self) -> Callable[[Array], Array]:
        """Multiplies an initial vector by inv(-A), which gives the mean time in each phase."""
        return partial(matmul, b=self._occupancy())

    def _moment(self, k: int) -> Array:
        # From the left, a slow phase that is seldom or never entered cannot overflow.
        stays = self._stays()
        return repeat(k, lambda i, row: (i + 1) * stays(row), self._start()).sum()

    def _values(self, x: Array) -> Values:
        with np.errstate(all="ignore"):
            if namespace(self, x) is np and np.all(x < self._ladder().reach()):
                return ladder_values(self._ladder(), x, self._landings)
            ladder = ladder_of_height(self._chain(), height_for(self._chain(), x))
            return ladder_values(ladder, x, partial(landings, ladder))

    def _quantile(self, lower: Array, upper: Array) -> Array:
        xp = namespace(self, lower)
        least = xp.min(upper, initial=0.5)
        with np.errstate(all="ignore"):
            if xp is np and least >= DEEPEST_TAIL:
                ladder, top = self._ladder(), search_table(self._ladder(), self._landings)
            else:
                ladder = ladder_down_to(self._chain(), least)
                many = lower.size >= 2**SHARED_RUNGS
                top = search_table(ladder, partial(landings, ladder)) if many else None
            return map_chunks(partial(ladder_quantile, ladder, top), ladder.chunk(), lower, upper)

    def _inverse(self) -> Partial:
        ladder = self._ladder_for_draws()
        return Partial(ladder_quantile, ladder, search_table(ladder, self._landings))

    def _inverse_for_few(self) -> Partial:
        return Partial(ladder_quantile, self._ladder_for_draws(), None)

    def _ladder_for_draws(self) -> Ladder:
        # No uniform is small enough to need the later terms.
        ladder = self._ladder()
        return ladder._replace(series=ladder.series[:, :_TERMS_FOR_DRAWS])

    def _ladder(self) -> Ladder:
        """One that reaches every sample."""
        return remembered(self, "ladder", lambda: ladder_down_to(self._chain(), DEEPEST_TAIL))

    def _landings(self) -> Landings:
        return remembered(self, "landings", lambda: landings(self._ladder()))

    def _precision_rules(self, dtype: np.dtype) -> Iterator[Rule]:
        """Whether a ladder in `dtype` holds this law well enough to draw from it."""
        ladder = self._ladder()
        yield Rule(
            left_at_top(ladder) < DEEPEST_TAIL,
            ladder.step,
            f"the tail lasts more than 2**{MOST_RUNGS - 1} times the shortest stay, which is about "
            "{value}; merge the fastest phases into their successors",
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

    def _on_atom(self, x: Array) -> Array:
        return x == 0

    def _resolvent(self, chain: Chain, s: Array) -> Array:
        """inv(s I - A): a chain that is also killed at rate s."""
        return occupancy(chain.A - s * jnp.eye(self.size), chain.exits + s)

    def _laplace(self, s: Array) -> Array:
        chain = self._chain()

        def at(s: Array) -> Array:
            return chain.atom + matmul(chain.alpha, matmul(self._resolvent(chain, s), chain.exits))

        return map_chunks(jax.vmap(at), max(1, 2**20 // self.size**2), s)

    def laplace(self, s: ArrayLike) -> jax.Array:
        """E[exp(-s X)] for real or complex s; its rational continuation where that diverges."""
        if not is_traced(s) and np.asarray(s).dtype.kind in "mMOSU":
            raise ValueError(f"s must hold real or complex numbers; got {s!r:.80}")
        return _laplace(self, jnp.asarray(s), validate(self))

    def _dense_part(self, name: str) -> Any:
        """`alpha` or `A` of a structured model, built when asked for."""
        hook = "_start" if name == "alpha" else "_chain"
        part = summarise(self, hook) if is_traced(self) else getattr(on_host(self), hook)()
        return part if name == "alpha" else part.A


@compiled(2)
def _laplace(model: MatrixDistribution, s: Array, validated: bool) -> jax.Array:
    model, valid = settle(model, validated)
    s = s.astype(jnp.result_type(s, jnp.zeros(())))
    finite = s != np.inf
    return nan_unless(
        valid, jnp.where(finite, model._laplace(jnp.where(finite, s, 0)), model._atom())
    )


def host_chain(model: Distribution) -> Chain:
    """The dense form of a concrete model, in NumPy float64."""
    if not isinstance(model, MatrixDistribution):
        raise ValueError(f"model must be a law with alpha and A; got {type(model).__name__}")
    return on_host(model)._chain()


def short_of_one(probs: Array) -> Remainder:
    """The atom at zero that an initial vector leaves."""
    xp = namespace(probs)
    return Remainder(xp.concatenate([xp.ones_like(probs[:1]), -probs]), 2.0)


def normalised(probs: Array, rest: Array) -> tuple[Array, Array]:
    """An initial vector and its atom, made to sum to 1 where rounding had not."""
    xp = namespace(probs, rest)
    atom = with_gradient_of(xp.maximum(rest, 0), rest)
    return probs / constant(accurate_sum(probs) + atom), atom


def variance_of_means(probs: Array, atom: Array, means: Array) -> Array:
    """The variance between the parts of a mixture, where E[X**2] - mean**2 would cancel."""
    mean = (probs * means).sum()
    return (probs * (means - mean) * (means - mean)).sum() + atom * mean * mean


def generator(moves: Array, exits: Array) -> Array:
    """The matrix with the off-diagonal entries of `moves` whose rows sum to `-exits`."""
    xp = namespace(moves, exits)
    diagonal = xp.eye(len(moves), dtype=bool)
    moves = xp.where(diagonal, 0, moves)
    return xp.where(diagonal, -(moves.sum(-1) + exits), moves)
