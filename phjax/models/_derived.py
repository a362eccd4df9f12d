"""Forms from forms: a law from its rates, and the same chain started elsewhere."""

from collections.abc import Sequence
from dataclasses import replace

from phjax._arrays import Array, Matrix, Vector, namespace, with_gradient_of
from phjax.linalg._floats import accurate_sum
from phjax.models._matrix import MarkovianLaw, MatrixLaw
from phjax.models._matrix_exponential import SignedLaw
from phjax.models._mixtures import ErlangMixture
from phjax.models._parameters import normalised
from phjax.models._phase_type import DenseLaw, DenseMarkovianLaw
from phjax.models._series import BlockSeries, PlainSeries


def dense_law(
    parts: Sequence[MatrixLaw], atom: Array, alpha: Vector, moves: Matrix, exits: Vector
) -> DenseLaw:
    """Phase-type if all the `parts` that it came from are. The diagonal of `moves` is ignored."""
    xp = namespace(moves, exits)
    diagonal = xp.eye(len(moves), dtype=bool)
    # A model keeps an exit rate only if its row sums to that within a rounding.
    rates = xp.where(diagonal, exits, moves)
    A = xp.where(diagonal, -with_gradient_of(accurate_sum(rates), rates.sum(-1)), moves)
    if all(isinstance(part, MarkovianLaw) for part in parts):
        return DenseMarkovianLaw(*normalised(alpha, atom), A, exits)
    coarse = any(part.from_float32 for part in parts)
    return SignedLaw(*normalised(alpha, atom), A, exits, from_float32=coarse)


def plain_series(atom: Array, alpha: Vector, rates: Vector) -> PlainSeries:
    none = namespace(rates).zeros_like(rates)
    return PlainSeries(*normalised(alpha, atom), rates, none, 1 - none, (1,) * len(rates))


def restarted(law: MatrixLaw, atom: Array, alpha: Vector) -> MatrixLaw:
    """The same phases with another initial vector, in the simplest form that takes any."""
    atom, alpha = normalised(alpha, atom)
    if isinstance(law, BlockSeries | DenseLaw):
        return replace(law, atom=atom, alpha=alpha)
    if isinstance(law, ErlangMixture) and max(law.orders) == 1:
        return replace(law, atom=atom, probs=alpha)
    if isinstance(law, ErlangMixture) and len(law.orders) == 1:
        return plain_series(atom, alpha, law.rates.repeat(law.size))
    return dense_law([law], atom, alpha, *law.chain()[2:])
