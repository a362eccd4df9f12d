"""Sums of independent laws."""

import builtins

import numpy as np

from phjax._arrays import Vector, namespace
from phjax.compose._derive import check_laws, check_size, derive
from phjax.linalg._ladder import Chain
from phjax.models._derived import dense_law, plain_series
from phjax.models._distribution import MatrixDistribution
from phjax.models._matrix import LARGEST_DENSE, MarkovianLaw, MatrixLaw
from phjax.models._mixtures import ErlangMixture
from phjax.models._series import PlainSeries

_LONGEST_SERIES = 10**6


def sum(*laws: MatrixDistribution) -> MatrixDistribution:
    """The law of the sum of independent variates: tasks in a row, or cold standby.

    Args:
        *laws: One phase-type or matrix-exponential law for each term.

    Returns:
        A law with the phases of all the terms. Concrete Erlang mixtures of one rate give a
        `HyperErlang`, and concrete Erlang and exponential laws of several rates an `Acyclic`.

    Raises:
        ValueError: If the result needs a matrix of more than 2,048 phases.

    Example:
        >>> import phjax
        >>> erlang = phjax.HyperErlang([1], [3], [2.0])
        >>> phjax.compose.sum(erlang, erlang)
        HyperErlang(probs=[1], rates=[2], orders=[6])
    """
    check_laws(laws)
    # The laws of a batch share one structure, so theirs cannot depend on the rates.
    return derive(_sum, laws, static=(not any(law.batch_shape for law in laws),))


def _sum(laws: list[MatrixLaw], single: bool) -> MatrixLaw:
    if single and namespace(laws) is np and (simpler := _of_one_rate(laws) or _in_series(laws)):
        return simpler
    check_size(builtins.sum(law.size for law in laws), "draw the terms and add the samples")
    alpha, atom, moves, exits = _one_after_another([law.chain() for law in laws])
    return dense_law(laws, atom, alpha, moves, exits)


def _one_after_another(chains: list[Chain]) -> Chain:
    if len(chains) == 1:
        return chains[0]
    xp, half = namespace(chains), len(chains) // 2
    first, second = _one_after_another(chains[:half]), _one_after_another(chains[half:])
    handover = xp.outer(first.exits, second.alpha)
    return Chain(
        xp.concatenate([first.alpha, first.atom * second.alpha]),
        first.atom * second.atom,
        xp.block([[first.A, handover], [xp.zeros_like(handover.T), second.A]]),
        xp.concatenate([first.exits * second.atom, second.exits]),
    )


def _of_one_rate(laws: list[MatrixLaw]) -> ErlangMixture | None:
    """Where all stages have one rate, only their number matters."""
    mixtures = [law for law in laws if isinstance(law, ErlangMixture)]
    if len(mixtures) < len(laws) or np.ptp(np.concatenate([law.rates for law in mixtures])):
        return None
    orders: np.ndarray = np.zeros(1, int)
    probs: np.ndarray = np.ones(1)
    for law in mixtures:
        if len(orders) * len(law.orders) > LARGEST_DENSE**2:
            return None
        orders, which = np.unique(np.add.outer(orders, (0, *law.orders)), return_inverse=True)
        probs = np.bincount(which.ravel(), np.outer(probs, np.append(law.atom, law.probs)).ravel())
        kept = (probs > 0) | (orders == 0) | (orders == orders[-1])
        orders, probs = orders[kept], probs[kept]
    rates = np.full(len(orders) - 1, mixtures[0].rates[0])
    return ErlangMixture(probs[0], probs[1:] / probs.sum(), rates, tuple(orders[1:].tolist()))


def _in_series(laws: list[MatrixLaw]) -> PlainSeries | None:
    """Chains join into one chain, if all but one are always entered at their first phase."""
    if builtins.sum(law.size for law in laws) > _LONGEST_SERIES:
        return None
    chains: list[tuple[MatrixLaw, Vector]] = []
    for law in laws:
        if isinstance(law, PlainSeries):
            chains.append((law, law.rates))
        elif isinstance(law, ErlangMixture) and len(law.orders) == 1:
            chains.append((law, law.rates.repeat(law.size)))
        elif isinstance(law, MarkovianLaw) and law.size == 1:
            chains.append((law, law.chain().exits))
        else:
            return None
    chains.sort(key=lambda chain: not _skips(chain[0]))
    if any(_skips(law) for law, _ in chains[1:]):
        return None
    first, rates = chains[0][0], np.concatenate([rates for _, rates in chains])
    entry = np.concatenate([first.start(), [first.atom], np.zeros(len(rates) - first.size)])
    return plain_series(entry[-1], entry[:-1], rates)


def _skips(law: MatrixLaw) -> bool:
    return bool(law.atom or law.start()[1:].any())
