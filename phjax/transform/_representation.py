"""The law to convert, in the shapes that the conversions start from."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np

from phjax._arrays import Array
from phjax._cache import cached
from phjax._errors import Refusal
from phjax.linalg._inverse import reaches
from phjax.models import Distribution
from phjax.models._cox import ForwardStages
from phjax.models._distribution import MatrixDistribution
from phjax.models._lowering import host_form
from phjax.models._matrix import LARGEST_DENSE, MarkovianLaw, MatrixLaw
from phjax.models._matrix_exponential import SignedLaw
from phjax.models._mixtures import ErlangMixture
from phjax.models._phase_type import DenseLaw
from phjax.models._series import BlockSeries
from phjax.transform import _rational as rational
from phjax.transform import _triangular as triangular
from phjax.transform._blocks import BlockForm, erlang_branches, in_series, read_blocks
from phjax.transform._errors import ConversionError, ill_conditioned, impossible, too_large
from phjax.transform._rational import Rational

MAX_SIZE = 1024  # of a result that has to be computed, and so verified
_MAX_STRUCTURED_SIZE = 10**7  # of one that is only rearranged

Result = TypeVar("Result")


def law_to_convert(model: Distribution, purpose: str) -> MatrixLaw:
    """The form of a concrete law with phases. `purpose` names the caller in a refusal."""
    if not isinstance(model, Distribution):
        hint = "; model.marginal() is one" if hasattr(model, "marginal") else ""
        raise Refusal(f"model must be a distribution; got {type(model).__name__}{hint}")
    if not isinstance(model, MatrixDistribution):
        raise impossible(f"{purpose} needs a law with alpha and A, not {type(model).__name__}")
    return host_form(model, purpose)


class HostChain(NamedTuple):
    alpha: np.ndarray
    atom: np.ndarray
    A: np.ndarray
    exits: np.ndarray


@cached
def representation_of(law: MatrixLaw) -> "Representation":
    if isinstance(law, SignedLaw) and law.from_float32:
        # Row sums within a float32 rounding of zero count as zero; make the diagonal agree.
        law = dataclasses.replace(law, A=law.chain().A, from_float32=False)
    atom = float(law.atom)
    return Representation(law, atom, 1 - atom if atom < 0.5 else math.fsum(law.start()))


@dataclasses.dataclass(frozen=True, eq=False)
class Representation:
    law: MatrixLaw
    atom: float
    mass: float  # P(X > 0). A float32 alpha may fall short of it by a rounding that is no atom.

    @property
    @cached
    def chain(self) -> HostChain:
        """The dense form, without the phases that cannot be reached."""
        check_dense(self.law.size)
        alpha, atom, A, exits = map(np.asarray, self.law.chain())
        if not alpha.any():
            rate = np.full((1, 1), np.abs(A).max(initial=0.0) or 1.0)
            return HostChain(np.zeros(1), atom, -rate, rate[0])
        # The dense form sums its diagonal anew, which parts equal rates by a rounding.
        law = self.law
        given = np.diag(law.A if isinstance(law, DenseLaw) else A)
        given = -np.asarray(law.rates) if isinstance(law, ForwardStages) else given
        agree = np.isclose(given, np.diag(A), rtol=2e-15, atol=0)
        A = np.where(np.diag(agree), given, A)
        used = reaches(np.abs(A.T), alpha != 0)
        return HostChain(self.with_same_mass(alpha[used]), atom, A[np.ix_(used, used)], exits[used])

    @property
    @cached
    def is_markovian(self) -> bool:
        if isinstance(self.law, MarkovianLaw):
            return True
        alpha, _, A, exits = self.chain
        return is_markovian(alpha, A, exits)

    @property
    @cached
    def blocks(self) -> BlockForm | None:
        """The law's own blocks, if it is given as such."""
        law = self.law
        if law.size > _MAX_STRUCTURED_SIZE:
            raise too_large(f"{law.size} phases; alpha may have {_MAX_STRUCTURED_SIZE} entries")
        if isinstance(law, ErlangMixture):
            probs, _, orders, rates = map(np.asarray, law.branches())
            return erlang_branches(self.with_same_mass(probs), orders, rates).compact()
        if isinstance(law, BlockSeries):
            orders, alpha = np.array(law.orders), self.with_same_mass(law.alpha)
            # One phase with feedback is a slower phase without.
            rates = np.where(orders == 1, law.rates * law.onward, law.rates)
            return in_series(alpha, rates, orders, np.where(orders > 1, law.feedback, 0)).compact()
        if isinstance(law, ForwardStages):
            if (law.onward * law.leaving).any():
                return None
            stages = in_series(self.with_same_mass(law.alpha), np.asarray(law.rates))
            return stages._replace(ends=np.equal(law.onward, 0)).compact()
        found = read_blocks(self.chain.alpha, self.chain.A, self.chain.exits)
        return found and found.compact()

    @property
    @cached
    def acyclic_order(self) -> list[int] | None:
        return triangular.exit_first_order(self.chain.A) if self.is_markovian else None

    def sorted_chain(self) -> BlockForm | None:
        """The CF-1 form, unverified, if the model is a chain without cycles."""
        if self.acyclic_order is None:
            return None
        alpha, _, A, exits = self.chain
        if len(alpha) > MAX_SIZE:
            raise too_large(f"{len(alpha)} phases; up to {MAX_SIZE} can be put in one chain")
        return triangular.sorted_chain(alpha, A, exits, self.acyclic_order)

    def laplace_transforms(self) -> Iterator[Rational]:
        alpha, _, A, exits = self.chain
        return rational.laplace_transforms(alpha, A, exits if self.is_markovian else None)

    def from_transform(self, convert: Callable[[Rational], Result]) -> Result:
        """`convert` of the first transform on which it succeeds."""
        refusals = []
        for law in self.laplace_transforms():
            try:
                return convert(law)
            except ConversionError as refusal:
                refusals.append(refusal)
        # Every weight of a Markovian model is real; the least of a signed one may be rounding.
        raise refusals[-1 if self.is_markovian else 0]

    def with_same_mass(self, alpha: Array) -> np.ndarray:
        """So that rounding neither makes an atom at zero nor changes one."""
        total = math.fsum(alpha)
        return np.asarray(alpha) * (self.mass / total if total else 1)


def check_dense(size: int) -> None:
    if size > LARGEST_DENSE:
        raise too_large(f"{size} phases; a dense matrix may have {LARGEST_DENSE}")


def rounded(build: Callable[[], Result]) -> Result:
    """Build a computed model, which rounding may have made invalid."""
    try:
        return build()
    except Refusal as error:
        raise ill_conditioned(f"after rounding it is no valid law ({error})") from error


def is_markovian(alpha: np.ndarray, A: np.ndarray, exits: np.ndarray) -> bool:
    moves = A - np.diag(np.diag(A))
    return bool(min(alpha.min(), moves.min(), exits.min()) >= 0)
