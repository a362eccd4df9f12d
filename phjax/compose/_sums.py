"""Sums of independent laws."""

import builtins
from functools import reduce

from phjax._arrays import namespace
from phjax.compose._dense import dense_law
from phjax.compose._derive import check_laws, check_size, derive
from phjax.linalg._ladder import Chain
from phjax.models._distribution import MatrixDistribution
from phjax.models._matrix import MatrixLaw


def sum(*laws: MatrixDistribution) -> MatrixDistribution:
    """The law of the sum of independent variates, one from each of `laws`."""
    check_laws(laws)
    return derive(_sum, laws)


def _sum(laws: list[MatrixLaw]) -> MatrixLaw:
    check_size(builtins.sum(law.size for law in laws), "draw the terms and add the samples")
    alpha, atom, moves, exits = reduce(_one_after_other, (law.chain() for law in laws))
    return dense_law(laws, atom, alpha, moves, exits)


def _one_after_other(first: Chain, second: Chain) -> Chain:
    xp = namespace(first, second)
    handover = xp.outer(first.exits, second.alpha)
    return Chain(
        xp.concatenate([first.alpha, first.atom * second.alpha]),
        first.atom * second.atom,
        xp.block([[first.A, handover], [xp.zeros_like(handover.T), second.A]]),
        xp.concatenate([first.exits * second.atom, second.exits]),
    )
