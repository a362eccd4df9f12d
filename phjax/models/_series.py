"""Phases in a row: the acyclic chain, and Feedback-Erlang blocks in series."""

from collections.abc import Callable, Iterator
from dataclasses import field
from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from phjax._arrays import Array, ArrayInput, Matrix, Vector, namespace, set_at
from phjax._cache import cached
from phjax._errors import Refusal
from phjax.linalg._moves import Moves
from phjax.models._distribution import MatrixDistribution, dense_matrix
from phjax.models._form import STATIC
from phjax.models._lowering import Remainders, model_of, with_remainders
from phjax.models._matrix import MarkovianLaw, variance_of_means
from phjax.models._model import names_swaps
from phjax.models._parameters import (
    CHANCES,
    PROBABILITIES,
    RATES,
    Remainder,
    difference,
    normalised,
    short_of_one,
)
from phjax.models._rules import Rule, same_length, whole_orders


class BlockSeries(MarkovianLaw):
    alpha: Vector
    rates: Vector  # this and the rest have an entry for each block
    feedback: Vector
    onward: Vector  # 1 - feedback
    orders: tuple[int, ...] = field(metadata=STATIC)

    @property
    def size(self) -> int:
        return len(self.alpha)

    def start(self) -> Vector:
        return self.alpha

    def rules(self) -> Iterator[Rule]:
        message = "feedback{at} is {value}, so that block is never left; it must be below 1"
        yield Rule(self.onward > 0, self.feedback, message)

    @cached
    def layout(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each block's order and last phase, and each phase's block."""
        orders = np.array(self.orders)
        return orders, np.cumsum(orders) - 1, np.repeat(np.arange(len(orders)), orders)

    def passed(self, start: Vector) -> Vector:
        """The chance of leaving each block."""
        return start.cumsum()[self.layout()[1]]

    def visits(self, start: Vector) -> Vector:
        """The mean number of visits to each phase."""
        repeats = self.passed(start) * self.feedback / self.onward
        return start.cumsum() + repeats[self.layout()[2]]

    def stays(self) -> Callable[[Vector], Vector]:
        return lambda start: self.visits(start) / self.rates[self.layout()[2]]

    def variance(self) -> Array:
        orders, lasts, blocks = self.layout()
        # The number of whole rounds in a block is geometric, which adds its own variance.
        spans, rates = orders / self.rates / self.onward, self.rates[blocks]
        within = (self.stays()(self.alpha) * (1 / rates)).sum()
        within += (self.passed(self.alpha) * self.feedback * spans * spans).sum()
        steps = set_at(1 / rates, lasts, 1 / self.rates + self.feedback * spans)
        return within + variance_of_means(self.alpha, self.atom, steps[::-1].cumsum()[::-1])

    def transitions(self) -> tuple[Matrix, Vector]:
        orders, lasts, blocks = self.layout()
        forward = set_at(self.rates[blocks], lasts, self.rates * self.onward)
        moves = forward[:, None] * np.eye(self.size, k=1, dtype=bool)
        moves = set_at(moves, (lasts, lasts + 1 - orders), self.rates * self.feedback)
        return moves, forward * (np.arange(self.size) == self.size - 1)

    def rates_out(self) -> tuple[Moves, Array, Vector]:
        orders, lasts, blocks = self.layout()
        at_end = np.isin(np.arange(self.size), lasts)
        forward = self.rates[blocks] * jnp.where(at_end, self.onward[blocks], 1)
        back = (self.rates * self.feedback)[blocks]
        lengths = sorted({1, *self.orders})
        rows = [back * (at_end & (orders[blocks] == length)) for length in lengths]
        layout, last = Moves((*(1 - n for n in lengths), 1)), np.arange(self.size) == self.size - 1
        return layout, jnp.stack([*rows, forward * ~last], -1), forward * last


class PlainSeries(BlockSeries):
    """Blocks of one phase each, without feedback."""


class _Series(MatrixDistribution):
    alpha: Vector
    rates: Vector

    A = property(dense_matrix)

    @property
    def size(self) -> int:
        return self.alpha.shape[-1]


class Acyclic(_Series):
    """One chain of exponential stages that may be entered anywhere, and is left at its end.

    Every phase-type law without cycles can be written so; see `phjax.transform.to_acyclic`. With
    ascending rates this is the canonical form CF-1, but any order is taken.

    Args:
        alpha: The probabilities of entering at each stage, of shape `(n,)`. What they lack to sum
            to 1 is the chance of an exact zero.
        rates: The rate of each stage, of shape `(n,)`.

    Raises:
        ValueError: If the lengths differ, a rate is not positive, or `alpha` has a negative entry
            or sums to more than 1.

    Example:
        >>> import phjax
        >>> round(float(phjax.Acyclic([0.5, 0.5], [1, 2]).mean()), 3)
        1.0
    """

    _PARAMETERS: ClassVar = {"alpha": PROBABILITIES, "rates": RATES}

    @names_swaps
    def __init__(self, alpha: ArrayInput, rates: ArrayInput) -> None:
        self._build(alpha=alpha, rates=rates)

    def _check_shapes(self) -> None:
        same_length(alpha=self.alpha, rates=self.rates)

    def _remainders(self) -> dict[str, Remainder]:
        return {"atom": short_of_one(self.alpha)}

    def _form(self, remainders: Remainders) -> PlainSeries:
        entry, none = (
            normalised(self.alpha, remainders["atom"]),
            namespace(self).zeros_like(self.rates),
        )
        return PlainSeries(*entry, self.rates, none, 1 - none, (1,) * self.size)


class Monocyclic(_Series):
    """A chain of blocks, each an Erlang law that may be repeated (a Feedback-Erlang block).

    Every phase-type law can be written so, and then drawn without following its cycles jump by
    jump; see `phjax.transform.to_monocyclic`.

    Args:
        alpha: The probabilities of entering at each phase, of shape `(sum(orders),)`. What they
            lack to sum to 1 is the chance of an exact zero.
        orders: The number of phases in each block: whole numbers, never traced.
        rates: The rate of each phase of a block, of shape `(blocks,)`.
        feedback: The probability that a block's last phase leads back to its first, rather than to
            the next block, of shape `(blocks,)`.

    Raises:
        ValueError: If the lengths disagree, a rate is not positive, a feedback is outside [0, 1),
            or `alpha` has a negative entry or sums to more than 1.

    Example:
        >>> import phjax
        >>> law = phjax.Monocyclic([1, 0, 0], orders=[3], rates=[2], feedback=[0.5])
        >>> round(float(law.mean()), 3)
        3.0
    """

    _PARAMETERS: ClassVar = {"alpha": PROBABILITIES, "rates": RATES, "feedback": CHANCES}
    _STATIC = ("orders",)
    orders: tuple[int, ...]
    feedback: Vector

    @names_swaps
    def __init__(
        self, alpha: ArrayInput, orders: ArrayInput, rates: ArrayInput, feedback: ArrayInput
    ) -> None:
        self._build(alpha=alpha, orders=whole_orders(orders), rates=rates, feedback=feedback)

    def _check_shapes(self) -> None:
        same_length(orders=self.orders, rates=self.rates, feedback=self.feedback)
        if sum(self.orders) != self.size:
            raise Refusal(
                f"alpha has {self.size} entries but orders sum to {sum(self.orders)}; "
                "alpha needs one entry for each phase"
            )

    def _remainders(self) -> dict[str, Remainder]:
        return {"atom": short_of_one(self.alpha), "onward": difference(1, self.feedback, 0.2)}

    def _form(self, remainders: Remainders) -> BlockSeries:
        entry = normalised(self.alpha, remainders["atom"])
        return BlockSeries(*entry, self.rates, self.feedback, remainders["onward"], self.orders)


@model_of.register
def _acyclic(law: PlainSeries) -> Acyclic:
    return with_remainders(Acyclic, {"atom": law.atom}, law.alpha, law.rates)


@model_of.register
def _monocyclic(law: BlockSeries) -> Monocyclic:
    exact = {"atom": law.atom, "onward": law.onward}
    return with_remainders(Monocyclic, exact, law.alpha, law.orders, law.rates, law.feedback)
