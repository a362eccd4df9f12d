"""The matrix-exponential law: a phase-type formula with entries of any sign."""

from collections.abc import Iterator
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from phjax._arrays import Array, Matrix, abs, map_chunks, namespace
from phjax._cache import cached
from phjax.linalg._drift import tail_drift
from phjax.linalg._evaluate import checked_density, height_for, ladder_values, landings
from phjax.linalg._inverse import reaches
from phjax.linalg._ladder import (
    Chain,
    Ladder,
    generator,
    ladder_down_to,
    ladder_of_height,
    left_at_top,
)
from phjax.models._lowering import Remainders, model_of, with_remainders
from phjax.models._matrix import DEEPEST_TAIL
from phjax.models._parameters import Parameter, normalised
from phjax.models._phase_type import DenseDistribution, DenseLaw
from phjax.models._rounding import mend_weights
from phjax.models._rules import Rule, finite, sums_to_at_most_one

_GRID = 512
_MOST_POINTS_PER_WAVE = 20_000
_ZOOMS = 3
_TAILS = np.array([1e-5, 1e-10, 1e-15])
_LARGEST_TAIL_ERROR = {"float32": 3e-4, "float64": 3e-8}
_LARGEST_TRACED_DRIFT = 3e-3
# Extended precision has no fast matrix product.
_LARGEST_EXTENDED = 48


class SignedLaw(DenseLaw):
    """A dense law with entries of any sign."""

    @cached
    def occupancy(self) -> Matrix:
        return namespace(self.A).linalg.inv(-self.A)

    def resolvent(self, chain: Chain, s: Array) -> Array:
        return jnp.linalg.inv(s * jnp.eye(self.size) - chain.A)

    def cancellation(self) -> float:
        return float(abs(self.alpha).sum())

    @cached
    def ladder(self) -> Ladder:
        if namespace(self.A) is not np or self.size > _LARGEST_EXTENDED:
            return super().ladder()
        # Squarings with signs lose digits, so take the extra ones that the host may have.
        alpha, atom, A, exits = (np.asarray(part, np.longdouble) for part in self.chain())
        ladder = ladder_down_to(Chain(alpha, atom, generator(A, exits), exits), DEEPEST_TAIL)
        return ladder.rounded(self.A.dtype)

    def inversion_rules(self, dtype: np.dtype) -> Iterator[Rule]:
        yield from super().inversion_rules(dtype)
        if namespace(self.A) is jnp:
            # The host has more digits to compare with, and to fall back on; JAX has neither.
            drift = tail_drift(self.chain(), self.ladder(), _TAILS[-1])
            yield _far_tail_rule(drift, _LARGEST_TRACED_DRIFT, dtype)

    def evaluation_rules(self, dtype: np.dtype) -> Iterator[Rule]:
        yield from self.inversion_rules(dtype)
        if namespace(self.A) is np:
            # With signs, rounding A can move its eigenvalues, which shows in the far tail.
            x = self.quantile(1 - _TAILS, _TAILS * self.start().sum())
            rounded = jax.tree.map(lambda part: np.asarray(part, dtype), self.chain())
            with np.errstate(all="ignore"):
                ladder = ladder_of_height(rounded, height_for(rounded, x.astype(dtype)))
                sf = ladder_values(ladder, x.astype(dtype), partial(landings, ladder)).sf
                error = np.nan_to_num(abs(sf.over(self.values(x).sf) - 1)).max()
            yield _far_tail_rule(error, _LARGEST_TAIL_ERROR[dtype.name], dtype)

    def rules(self, alpha: str = "alpha", A: str = "A") -> Iterator[Rule]:
        """`alpha` and `A` are what the messages call those two."""
        xp = namespace(self.A)
        if xp is np:
            # A phase-type law needs no search, which is slow for a large one.
            exits, moves = self.exits, self.A - np.diag(self.A.diagonal())
            signs = min(self.alpha.min(), moves.min(), exits.min())
            if signs >= 0 and reaches(self.A, exits > 0).all():
                return
            eigenvalues = np.linalg.eigvals(self.A)
            growth = eigenvalues.real.max()
            message = A + " has an eigenvalue with real part {value}; all must be negative"
            yield Rule(growth < 0, growth, message)
        ladder = self.ladder()
        left = left_at_top(ladder)
        message = (
            f"exp({A} x) does not decay; every eigenvalue of {A} must have a negative real part"
        )
        yield Rule(left < DEEPEST_TAIL, left, message)

        end = ladder.reach() / 2
        grid = xp.linspace(0, 1, _GRID, dtype=self.A.dtype)
        x = xp.concatenate([grid * end, end * (ladder.step / end / 1024) ** grid])
        eps = float(np.finfo(np.float32 if self.from_float32 else self.A.dtype).eps)
        if xp is np:
            x = _with_dips(ladder, np.union1d(x, _wave_grid(eigenvalues, float(end))), eps)
        margin = _margin(ladder, x, eps)
        negative = xp.where(margin < 0, x, np.inf)
        message = negative_density(alpha, A)
        yield Rule(~(margin < 0).any(), negative.min(), message, lambda: _extent(x, margin < 0))


class MatrixExponential(DenseDistribution):
    """The law with the survival function `alpha @ expm(A * x) @ ones`, for entries of any sign.

    It needs no Markov chain behind it, so it can have a density that touches zero, or far fewer
    phases than an equal `PhaseType`. No finite test proves that a density is nowhere negative: it
    is searched down to a tail probability of 1e-20, and on a coarser grid for traced parameters or
    a batch of more than 32 laws.

    Args:
        alpha: A vector of shape `(n,)`. What its sum lacks to 1 is the chance of an exact zero.
        A: A matrix of shape `(n, n)` whose eigenvalues have negative real parts.

    Raises:
        ValueError: If `alpha` sums to more than 1, an eigenvalue does not decay, or the density is
            found to be negative.

    Example:
        >>> import phjax
        >>> law = phjax.MatrixExponential([2, -1], [[-1, 0], [0, -2]])
        >>> round(float(law.mean()), 3)
        1.5
    """

    _PARAMETERS: ClassVar = {
        "alpha": Parameter(1, sums_to_at_most_one, mend_weights),
        "A": Parameter(2, finite),
    }

    def _form(self, remainders: Remainders) -> SignedLaw:
        return SignedLaw(*normalised(self.alpha, remainders["atom"]), self.A, remainders["exits"])


@model_of.register
def _matrix_exponential(law: SignedLaw) -> MatrixExponential:
    # A float32 vector tells the new model's checks how coarse the input was.
    alpha = law.alpha.astype(np.float32) if law.from_float32 else law.alpha
    return with_remainders(MatrixExponential, {"atom": law.atom, "exits": law.exits}, alpha, law.A)


def negative_density(alpha: str = "alpha", A: str = "A") -> str:
    return f"{alpha} and {A} give a negative density at x = {{value}}, so they are no distribution"


def _far_tail_rule(error: Array, limit: float, dtype: np.dtype) -> Rule:
    message = (
        f"{dtype} changes this law's far tail by a share of {{value}}; pass concrete parameters "
        "and points, or use more precision or a better conditioned representation"
    )
    return Rule(error < limit, error, message)


def _margin(ladder: Ladder, x: Array, eps: float) -> Array:
    return map_chunks(lambda x: checked_density(ladder, x, eps)[1], ladder.chunk(), x)


def _wave_grid(eigenvalues: np.ndarray, end: float) -> np.ndarray:
    """Sixteen points a period, for as long as each oscillation lasts."""
    waves = eigenvalues[eigenvalues.imag > 0]
    spans = np.minimum(50 / -waves.real, end)
    grids, covered = [np.zeros(1)], 0.0
    for fastest in np.argsort(-waves.imag):
        if spans[fastest] > covered:
            count = 8 * waves.imag[fastest] * (spans[fastest] - covered) / np.pi
            count = int(min(count, _MOST_POINTS_PER_WAVE)) + 2
            grids.append(np.linspace(covered, spans[fastest], count))
            covered = spans[fastest]
    return np.concatenate(grids)


def _with_dips(ladder: Ladder, x: np.ndarray, eps: float) -> np.ndarray:
    """Close in on each local minimum, where a narrow negative stretch could hide."""
    for _ in range(_ZOOMS):
        margin = _margin(ladder, x, eps)
        middle = margin[1:-1]
        dips = np.flatnonzero((middle < margin[:-2]) & (middle <= margin[2:]) & (middle < 0.1))
        x = np.union1d(x, np.linspace(x[dips], x[dips + 2], 17))
    return x


def _extent(x: Array, negative: Array) -> str:
    first = np.argmax(negative)
    after = np.flatnonzero(~negative[first:])
    until = f"up to about x = {x[first + after[0]]:.3g}" if after.size else "from there on"
    return f" (it stays negative {until}). Check their signs and digits"
