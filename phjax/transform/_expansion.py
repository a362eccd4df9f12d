"""Feedback-Erlang blocks that hold a transform's poles, and the initial vector over them.

Entering a block of order n, rate sigma and feedback z at phase k (from 0) has the transform
u**k / B, with u = 1 + s / sigma and B = (u**n - z) / (1 - z). The initial vector of a chain is
therefore a run of polynomial remainders. That is the solution of T W = W G, W 1 = 1 (Horvath and
Telek), found in a time that grows as the square of the size.
"""

import cmath
import itertools
import math
from collections.abc import Iterable, Iterator
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from phjax.transform import _polynomials as poly
from phjax.transform._blocks import BlockForm, in_series, side_by_side
from phjax.transform._errors import ConversionError, too_large
from phjax.transform._polynomials import ONE, ZERO, Pole
from phjax.transform._rational import Rational

_MAX_BLOCK_PHASES = 400
_ORDER_SEARCH_WORK = 400_000  # multiplications of coefficients


class Block(NamedTuple):
    decay: Decimal  # of its slowest eigenvalue, which is real
    order: int
    rate: Decimal
    feedback: Decimal
    poles: tuple[Pole, ...]  # those of the law that it holds

    def denominator(self) -> np.ndarray:
        terms = [math.comb(self.order, k) / self.rate**k for k in range(1, self.order + 1)]
        return np.array([ONE, *(term / (1 - self.feedback) for term in terms)])

    def extra(self) -> np.ndarray:
        """The factors of the eigenvalues that it brings along and the law does not have."""
        return poly.divide(self.denominator(), poly.denominator(self.poles))[0]


def choose_blocks(law: Rational, floor: float, margin: float, share: bool = False) -> list[Block]:
    """The smallest blocks that hold the poles, slowest first.

    The block of -a ± ib decays at `floor + margin (a - floor)` or faster. With `share`, a block
    is preferred whose real eigenvalue is itself a pole, as when the law has such a cycle.
    """
    left = list(law.poles)
    blocks: list[Block] = []
    with poly.precision(law.digits):
        while pairs := [pole for pole in left if pole.frequency]:
            pair = max(pairs, key=lambda p: float(p.frequency) / (float(p.decay) - floor))
            room = (1 - margin) * (float(pair.decay) - floor)
            order = (share and _order_through_a_pole(pair, left)) or max(
                3, math.floor(math.pi / math.atan2(room, float(pair.frequency))) + 1
            )
            if order + sum(block.order for block in blocks) > _MAX_BLOCK_PHASES:
                raise too_large(
                    f"the eigenvalue {-pair.rate():.6g} needs a block of {order} phases, and all "
                    f"blocks together may have {_MAX_BLOCK_PHASES}"
                )
            blocks.append(_cycle(pair, order, left, law.tolerance))
            for pole in blocks[-1].poles:
                left.remove(pole)
    return sorted(blocks + [Block(pole.decay, 1, pole.decay, ZERO, (pole,)) for pole in left])


def block_choices(
    law: Rational, floor: float, options: Iterable[tuple[float, bool]]
) -> Iterator[list[Block]]:
    """`choose_blocks` for each margin and `share`, without repeats, as far as the size allows."""
    seen, refusals = [], []
    for margin, share in options:
        try:
            blocks = choose_blocks(law, floor, margin, share)
        except ConversionError as refusal:
            refusals.append(refusal)
            continue
        if blocks not in seen:
            seen.append(blocks)
            yield blocks
    if not seen:
        raise refusals[0]


def _order_through_a_pole(pair: Pole, poles: list[Pole]) -> int | None:
    for pole in poles:
        if not pole.frequency and pole.decay < pair.decay:
            order = math.pi / math.atan2(pair.decay - pole.decay, pair.frequency)
            if round(order) >= 3 and abs(order - round(order)) < 1e-9:
                return round(order)
    return None


def _cycle(pair: Pole, order: int, poles: list[Pole], tolerance: Decimal) -> Block:
    """The block with `pair` as its first complex eigenvalue, and the poles that it holds."""
    tangent = poly.tan_pi_over(order)
    decay = pair.decay - pair.frequency * tangent
    radius = pair.frequency * (tangent + 1 / tangent) / 2
    rate = decay + radius
    held = {1: pair}
    for pole in poles:
        # The block's eigenvalues lie evenly on a circle around -rate.
        x, y = (rate - pole.decay) / radius, pole.frequency / radius
        if abs(abs(complex(x, y)) - 1) < 1e-3:
            index = round(cmath.phase(complex(x, y)) * order / (2 * math.pi))
            real, imag = poly.power(x, y, order)
            distance = (abs(real - 1) + abs(imag)) * radius / order
            if distance <= tolerance * pole.decay and (2 * index % order > 0) == (y > 0):
                held.setdefault(index, pole)
    return Block(decay, order, rate, (radius / rate) ** order, tuple(held.values()))


class _Chain:
    """The initial vector of blocks in series, in any order.

    A block's share depends on the set of blocks before it and not on their order, so a search
    over orders repeats little work.
    """

    def __init__(self, numerator: np.ndarray, blocks: list[Block]) -> None:
        self.blocks = blocks
        self.denominators = [block.denominator() for block in blocks]
        numerator = poly.product([numerator, *(block.extra() for block in blocks)])
        self.quotients: dict[frozenset[int], np.ndarray] = {frozenset(): numerator}
        self.shares: dict[tuple[frozenset[int], int], np.ndarray] = {}
        self.work = 0

    def parts(self, order: list[int], start: int = 0, stop: int | None = None) -> list[np.ndarray]:
        before, parts = frozenset(order[:start]), []
        for index in order[start:stop]:
            after, block = before | {index}, self.blocks[index]
            if (before, index) not in self.shares:
                quotient, remainder = poly.divide(self.quotients[before], self.denominators[index])
                self.quotients.setdefault(after, quotient)
                share = poly.taylor(remainder, block.rate, block.order)
                self.shares[before, index] = np.array(share, float)
                self.work += (len(quotient) + block.order + 10) * (block.order + 1)
            parts.append(self.shares[before, index])
            before = after
        return parts

    def best_order(self) -> list[int]:
        """The least negative mass: over all orders of up to six blocks, else by local moves."""
        order = list(range(len(self.blocks)))
        width = len(order) if len(order) <= 6 else 3
        self.parts(order)
        improved = True
        while improved:
            improved = False
            for start in range(len(order) - width + 1):
                stop = start + width
                least = self._negative_mass(order, start, stop)
                for window in itertools.permutations(order[start:stop]):
                    if least < 1e-12 or self.work > _ORDER_SEARCH_WORK:
                        break
                    trial = [*order[:start], *window, *order[stop:]]
                    mass = self._negative_mass(trial, start, stop)
                    if mass < least * (1 - 1e-9):
                        order, least, improved = trial, mass, width < len(order)
        return order

    def _negative_mass(self, order: list[int], start: int, stop: int) -> float:
        return float(-np.minimum(np.concatenate(self.parts(order, start, stop)), 0).sum())

    def form(self, search: bool) -> BlockForm:
        order = self.best_order() if search else list(range(len(self.blocks)))
        _, orders, rates, feedback, _ = zip(*(self.blocks[index] for index in order), strict=True)
        alpha = np.concatenate(self.parts(order))
        if order == sorted(order):
            # Beside the slower phases before it, such an entry is rounding at every depth.
            alpha[(alpha < 0) & (-alpha <= 1e-14 * np.cumsum(np.abs(alpha)))] = 0
        return in_series(alpha, np.array(rates), np.array(orders), np.array(feedback))


def series_form(law: Rational, blocks: list[Block], search: bool = False) -> BlockForm:
    """All blocks in one chain: as given, or with `search` in the order that accepts most."""
    with poly.precision(_digits(law, blocks)):
        return _cleaned(_Chain(law.numerator, blocks).form(search), law)


def parallel_form(law: Rational, groups: list[list[Block]]) -> BlockForm:
    """A chain for each group of blocks, side by side."""
    forms = []
    with poly.precision(_digits(law, [*itertools.chain(*groups)])):
        denominator = poly.denominator(law.poles)
        for group in groups:
            poles = [pole for block in group for pole in block.poles]
            rest = poly.divide(denominator, poly.denominator(poles))[0]
            left, before = law.numerator, np.array([ONE])
            numerator = np.full(sum(pole.degree for pole in poles), ZERO)
            for pole in poles:
                term, left = poly.peel(left, pole, rest)
                numerator += poly.padded(np.convolve(term, before), len(numerator))
                before = np.convolve(before, pole.factor())
            forms.append(_Chain(numerator, group).form(search=False))
    return _cleaned(side_by_side(forms), law)


def grouped(blocks: list[Block], closeness: float = 0.0) -> list[list[Block]]:
    """A group for each pole. Poles within a relative `closeness` of each other share one."""

    def near(one: Block, other: Block) -> bool:
        pairs = itertools.product(one.poles, other.poles)
        return any(abs(p.rate() - q.rate()) <= closeness * float(p.decay) for p, q in pairs)

    groups: list[list[Block]] = []
    for block in blocks:
        joined = [group for group in groups if any(near(block, other) for other in group)]
        groups = [group for group in groups if group not in joined]
        groups.append(sorted([*itertools.chain(*joined), block]))
    # Real poles come first, as in the paper.
    return sorted(groups, key=lambda group: (group[0].order > 1, group[0]))


def _digits(law: Rational, blocks: list[Block]) -> int:
    return law.digits + sum(block.order for block in blocks) - len(law.poles)


def _cleaned(form: BlockForm, law: Rational) -> BlockForm:
    return form.without_entries_below(float(law.tolerance) * abs(float(law.numerator[0])))
