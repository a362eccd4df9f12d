"""Phases in a row: the acyclic chain, and Feedback-Erlang blocks in series."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, ClassVar

import numpy as np

from phjax.arrays import Array, namespace, set_at
from phjax.linalg.ladder import Chain
from phjax.models.matrix import (
    MatrixDistribution,
    generator,
    normalised,
    short_of_one,
    variance_of_means,
)
from phjax.models.model import CHANCES, PROBABILITIES, Parameter, Remainder, names_swaps
from phjax.models.rules import (
    Rule,
    positive,
    same_length,
    whole_orders,
)


class BlockSeries(MatrixDistribution):
    alpha: Array
    rates: Array

    A = property(partial(MatrixDistribution._dense_part, name="A"))

    @property
    def size(self) -> int:
        return self.alpha.shape[-1]

    def _blocks(self) -> tuple[np.ndarray, Array, Array]:
        """Each block's order, its chance of feedback, and its chance of moving on."""
        raise NotImplementedError

    def _entry(self) -> tuple[Array, Array]:
        return normalised(self.alpha, self._rest[0])

    def _block_of_phase(self) -> np.ndarray:
        orders = self._blocks()[0]
        return np.repeat(np.arange(len(orders)), orders)

    def _passed(self, start: Array) -> Array:
        """The chance of leaving each block."""
        return namespace(start).cumsum(start)[np.cumsum(self._blocks()[0]) - 1]

    def _visits(self, start: Array) -> Array:
        """The mean number of visits to each phase."""
        _, feedback, onward = self._blocks()
        repeats = self._passed(start) * feedback / onward
        return namespace(start).cumsum(start) + repeats[self._block_of_phase()]

    def _stays(self) -> Callable[[Array], Array]:
        return lambda start: self._visits(start) / self.rates[self._block_of_phase()]

    def _variance(self) -> Array:
        orders, feedback, onward = self._blocks()
        start, rates = self._start(), self.rates[self._block_of_phase()]
        # The number of whole rounds in a block is geometric, which adds its own variance.
        spans = orders / self.rates / onward
        within = (self._stays()(start) * (1 / rates)).sum()
        within += (self._passed(start) * feedback * spans * spans).sum()
        steps = set_at(1 / rates, np.cumsum(orders) - 1, 1 / self.rates + feedback * spans)
        means = namespace(steps).cumsum(steps[::-1])[::-1]
        return within + variance_of_means(*self._entry(), means)

    def _dense(self) -> Chain:
        orders, feedback, onward = self._blocks()
        lasts = np.cumsum(orders) - 1
        forward = set_at(self.rates[self._block_of_phase()], lasts, self.rates * onward)
        moves = forward[:, None] * np.eye(self.size, k=1, dtype=bool)
        moves = set_at(moves, (lasts, lasts + 1 - orders), self.rates * feedback)
        exits = forward * (np.arange(self.size) == self.size - 1)
        return Chain(*self._entry(), generator(moves, exits), exits)


class Acyclic(BlockSeries):
    """A chain entered at phase i with probability `alpha[i]`, and left after its last phase.

    With ascending `rates` this is the canonical form CF-1; any order is taken.
    """

    _PARAMETERS: ClassVar = {"alpha": PROBABILITIES, "rates": Parameter(1, positive)}

    @names_swaps
    def __init__(self, alpha: Array, rates: Array) -> None:
        self._build(alpha=alpha, rates=rates)

    def _check_shapes(self) -> None:
        same_length(alpha=self.alpha, rates=self.rates)

    def _remainders(self) -> tuple[Remainder, ...]:
        return (short_of_one(self.alpha),)

    def _blocks(self) -> tuple[np.ndarray, Array, Array]:
        none = namespace(self.rates).zeros_like(self.rates)
        return np.ones(self.size, int), none, 1 - none


class Monocyclic(BlockSeries):
    """Feedback-Erlang blocks in series, entered at phase i with probability `alpha[i]`.

    Block j has `orders[j]` phases of rate `rates[j]`. From its last phase the chain returns to
    its first with probability `feedback[j]`, and otherwise enters the next block.
    """

    _PARAMETERS: ClassVar = {**Acyclic._PARAMETERS, "feedback": CHANCES}
    _STATIC = ("orders",)
    orders: tuple[int, ...]
    feedback: Array

    @names_swaps
    def __init__(self, alpha: Array, orders: Any, rates: Array, feedback: Array) -> None:
        self._build(alpha=alpha, orders=whole_orders(orders), rates=rates, feedback=feedback)

    def _check_shapes(self) -> None:
        same_length(orders=self.orders, rates=self.rates, feedback=self.feedback)
        if sum(self.orders) != self.size:
            raise ValueError(
                f"alpha has {self.size} entries but orders sum to {sum(self.orders)}; "
                "alpha needs one entry for each phase"
            )

    def _remainders(self) -> tuple[Remainder, ...]:
        xp = namespace(self.feedback)
        terms = xp.stack([xp.ones_like(self.feedback), -self.feedback], -1)
        return short_of_one(self.alpha), Remainder(terms, 0.2)

    def _rules(self) -> Iterator[Rule]:
        message = "feedback{at} is {value}, so that block is never left; it must be below 1"
        yield Rule(self._rest[1] > 0, self.feedback, message)

    def _blocks(self) -> tuple[np.ndarray, Array, Array]:
        return np.array(self.orders), self.feedback, self._rest[1]
