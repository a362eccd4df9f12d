"""The model to convert, in the shapes that the conversions start from."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from phjax.linalg.inverse import reaches
from phjax.linalg.ladder import Chain
from phjax.models import Distribution, MatrixExponential, host_chain, on_host
from phjax.models.cox import ForwardStages
from phjax.models.matrix import LARGEST_DENSE, MatrixDistribution, generator
from phjax.models.mixtures import ErlangMixture
from phjax.models.series import BlockSeries
from phjax.transform import rational, triangular
from phjax.transform.blocks import BlockForm, erlang_branches, in_series, read_blocks
from phjax.transform.errors import ConversionError, ill_conditioned, impossible, too_large
from phjax.transform.rational import Rational

MAX_SIZE = 1024  # of a result that has to be computed, and so verified
_MAX_STRUCTURED_SIZE = 10**7  # of one that is only rearranged

Result = TypeVar("Result")


class Source:
    """A concrete law in float64. `purpose` names the caller in a refusal."""

    def __init__(self, model: Distribution, purpose: str) -> None:
        if not isinstance(model, Distribution):
            hint = "; model.marginal() is one" if hasattr(model, "marginal") else ""
            raise ValueError(f"model must be a distribution; got {type(model).__name__}{hint}")
        if not isinstance(model, MatrixDistribution):
            raise impossible(f"{purpose} needs a law with alpha and A, not {type(model).__name__}")
        self.model: Any = on_host(model, purpose)
        if isinstance(model, MatrixExponential) and model.A.dtype == np.float32:
            # Row sums within a float32 rounding of zero count as zero; make the diagonal agree.
            alpha, _, A, exits = host_chain(model)
            exact = partial(MatrixExponential, self.with_same_mass(alpha), generator(A, exits))
            self.model = on_host(rounded(exact))

    @cached_property
    def atom(self) -> float:
        model = self.model
        rest = model._entry()[1] if isinstance(model, ForwardStages) else model._rest[0]
        return max(float(rest), 0.0)

    @cached_property
    def mass(self) -> float:
        """P(X > 0). A float32 alpha may fall short of it by a rounding that is no atom."""
        return 1 - self.atom if self.atom < 0.5 else math.fsum(self.model._start())

    @cached_property
    def chain(self) -> Chain:
        """The dense form, without the phases that cannot be reached."""
        check_dense(self.model.size)
        alpha, atom, A, exits = host_chain(self.model)
        if not alpha.any():
            rate = np.full((1, 1), np.abs(A).max(initial=0.0) or 1.0)
            return Chain(np.zeros(1), atom, -rate, rate[0])
        # The dense form sums its diagonal anew, which parts equal rates by a rounding.
        model = self.model
        given = -model._stages()[0] if isinstance(model, ForwardStages) else np.diag(model.A)
        agree = np.isclose(given, np.diag(A), rtol=2e-15, atol=0)
        A = np.where(np.diag(agree), given, A)
        used = reaches(np.abs(A.T), alpha != 0)
        return Chain(self.with_same_mass(alpha[used]), atom, A[np.ix_(used, used)], exits[used])

    @cached_property
    def is_markovian(self) -> bool:
        if isinstance(self.model, ErlangMixture | BlockSeries | ForwardStages):
            return True
        alpha, _, A, exits = self.chain
        return is_markovian(alpha, A, exits)

    @cached_property
    def form(self) -> BlockForm | None:
        """The model's own blocks, if it is given as such."""
        model = self.model
        if model.size > _MAX_STRUCTURED_SIZE:
            raise too_large(f"{model.size} phases; alpha may have {_MAX_STRUCTURED_SIZE} entries")
        if isinstance(model, ErlangMixture):
            probs, _, orders, rates = model._branches()
            return erlang_branches(self.with_same_mass(probs), orders, rates).compact()
        if isinstance(model, BlockSeries):
            orders, feedback, onward = model._blocks()
            # One phase with feedback is a slower phase without.
            rates = np.where(orders == 1, model.rates * onward, model.rates)
            alpha = self.with_same_mass(model._start())
            return in_series(alpha, rates, orders, feedback * (orders > 1)).compact()
        if isinstance(model, ForwardStages):
            rates, onward, leaving = model._stages()
            if (onward * leaving).any():
                return None
            form = in_series(self.with_same_mass(model._start()), rates)
            return form._replace(ends=onward == 0).compact()
        found = read_blocks(self.chain.alpha, self.chain.A, self.chain.exits)
        return found and found.compact()

    @cached_property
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

    def readings(self) -> Iterator[Rational]:
        alpha, _, A, exits = self.chain
        return rational.readings(alpha, A, exits if self.is_markovian else None)

    def from_a_reading(self, convert: Callable[[Rational], Result]) -> Result:
        """`convert` of the first reading on which it succeeds."""
        refusals = []
        for law in self.readings():
            try:
                return convert(law)
            except ConversionError as refusal:
                refusals.append(refusal)
        # Every weight of a Markovian model is real; the least of a signed one may be rounding.
        raise refusals[-1 if self.is_markovian else 0]

    def with_same_mass(self, alpha: np.ndarray) -> np.ndarray:
        """So that rounding neither makes an atom at zero nor changes one."""
        total = math.fsum(alpha)
        return alpha * (self.mass / total) if total else alpha


def check_dense(size: int) -> None:
    if size > LARGEST_DENSE:
        raise too_large(f"{size} phases; a dense matrix may have {LARGEST_DENSE}")


def rounded(build: Callable[[], Result]) -> Result:
    """Build a computed model, which rounding may have made invalid."""
    try:
        return build()
    except ValueError as error:
        raise ill_conditioned(f"after rounding it is no valid law ({error})") from error


def is_markovian(alpha: np.ndarray, A: np.ndarray, exits: np.ndarray) -> bool:
    moves = A - np.diag(np.diag(A))
    return bool(min(alpha.min(), moves.min(), exits.min()) >= 0)
