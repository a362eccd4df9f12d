"""Dense results, assembled from the rates between phases and the exit rates."""

from collections.abc import Sequence

from phjax._arrays import Array, Matrix, Vector, namespace, with_gradient_of
from phjax.linalg._floats import accurate_sum
from phjax.models._matrix import MarkovianLaw, MatrixLaw
from phjax.models._matrix_exponential import SignedLaw
from phjax.models._parameters import normalised
from phjax.models._phase_type import DenseLaw, DenseMarkovianLaw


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
