"""Chains of Feedback-Erlang blocks as plain arrays: what every conversion produces."""

from typing import NamedTuple

import numpy as np


class BlockForm(NamedTuple):
    """A signed initial vector over Feedback-Erlang blocks.

    Leaving block j absorbs where `ends[j]`, and enters the first phase of block j + 1 otherwise.
    What `alpha` lacks of 1 is an atom at zero. A block without feedback may have any order.
    """

    alpha: np.ndarray
    orders: np.ndarray
    rates: np.ndarray
    feedback: np.ndarray
    ends: np.ndarray

    def acceptance(self) -> float:
        """The share of proposals accepted, where the atom at zero is proposed like a phase."""
        return float(1 / (1 - self.alpha[self.alpha < 0].sum()))

    def is_markovian(self) -> bool:
        return bool((self.alpha >= 0).all())

    def is_erlang_mixture(self) -> bool:
        return self.is_markovian() and bool(self.ends.all()) and not self.feedback.any()

    def has_rising_rates(self) -> bool:
        return bool((np.diff(self.rates) >= 0).all())

    def firsts(self) -> np.ndarray:
        """The first phase of each block."""
        return np.cumsum(self.orders) - self.orders

    def lasts(self) -> np.ndarray:
        """The last phase of each block."""
        return np.cumsum(self.orders) - 1

    def generator(self) -> np.ndarray:
        """The dense matrix."""
        rates = np.repeat(self.rates, self.orders)
        firsts, lasts = self.firsts(), self.lasts()
        forward = rates.copy()
        forward[lasts] = np.where(self.ends, 0, self.rates * (1 - self.feedback))
        matrix = np.diag(-rates) + np.diag(forward[:-1], 1)
        matrix[lasts, firsts] += self.rates * self.feedback
        return matrix

    def exits(self) -> np.ndarray:
        exits = np.zeros(len(self.alpha))
        exits[self.lasts()] = self.ends * self.rates * (1 - self.feedback)
        return exits

    def steps(self) -> np.ndarray:
        """The expected number of jumps from each phase."""
        whole = self.orders / (1 - self.feedback)
        from_first = whole.copy()
        for block in np.flatnonzero(~self.ends)[::-1]:
            from_first[block] += from_first[block + 1]
        return np.repeat(from_first + self.firsts(), self.orders) - np.arange(len(self.alpha))

    def without_entries_below(self, noise: float) -> "BlockForm":
        return self._replace(alpha=np.where(np.abs(self.alpha) <= noise, 0.0, self.alpha)).compact()

    def compact(self) -> "BlockForm":
        """Without the phases that are never visited, and with equal rates joined in Erlangs."""
        parts = np.split(self.alpha, self.firsts()[1:])
        alpha = []
        ends: list[bool] = []
        orders: list[int] = []
        rates: list[float] = []
        feedback: list[float] = []
        entered = False
        for part, rate, z, end in zip(parts, self.rates, self.feedback, self.ends, strict=True):
            if not entered and not part.any():
                continue
            if not entered and not z:
                part = np.trim_zeros(part, "f")
            alpha.append(part)
            if entered and rate == rates[-1] and not z and not feedback[-1]:
                orders[-1] += len(part)
                ends[-1] = end
            else:
                orders.append(len(part))
                rates.append(rate)
                feedback.append(z)
                ends.append(end)
            entered = not end
        if not alpha:
            return in_series(np.zeros(1), self.rates[-1:])
        return BlockForm(np.concatenate(alpha), *map(np.array, (orders, rates, feedback, ends)))


def in_series(
    alpha: np.ndarray,
    rates: np.ndarray,
    orders: np.ndarray | None = None,
    feedback: np.ndarray | None = None,
) -> BlockForm:
    """One chain; by default of single phases without feedback."""
    count = len(rates)
    return BlockForm(
        np.asarray(alpha, float),
        np.ones(count, int) if orders is None else np.asarray(orders, int),
        np.asarray(rates, float),
        np.zeros(count) if feedback is None else np.asarray(feedback, float),
        np.arange(count) == count - 1,
    )


def side_by_side(forms: list[BlockForm]) -> BlockForm:
    return BlockForm(*(np.concatenate(field) for field in zip(*forms, strict=True)))


def erlang_branches(probs: np.ndarray, orders: np.ndarray, rates: np.ndarray) -> BlockForm:
    orders = np.asarray(orders, int)
    alpha = np.zeros(orders.sum())
    alpha[np.cumsum(orders) - orders] = probs
    return in_series(alpha, rates, orders)._replace(ends=np.ones(len(orders), bool))


def read_blocks(alpha: np.ndarray, A: np.ndarray, exits: np.ndarray) -> BlockForm | None:
    """The blocks, if the matrix as it stands is made of them."""
    if np.triu(A, 2).any() or (np.diag(A) >= 0).any():
        return None
    rates, size = -np.diag(A), len(A)
    lasts, firsts = np.nonzero(np.tril(A, -1))
    is_first, feedback = np.ones(size, bool), np.zeros(size)
    for first, last in zip(firsts, lasts, strict=True):
        is_first[first + 1 : last + 1] = False
        feedback[first] = A[last, first] / rates[last]
    if not ((feedback >= 0) & (feedback < 1)).all():
        return None
    firsts = np.flatnonzero(is_first)
    orders = np.diff(firsts, append=size)
    ends = np.append(np.diag(A, 1), 0)[firsts + orders - 1] == 0
    form = BlockForm(alpha, orders, rates[firsts], feedback[firsts], ends)
    pairs = (form.generator(), A), (form.exits(), exits)
    return form if all(np.allclose(*pair, rtol=1e-13, atol=0) for pair in pairs) else None
