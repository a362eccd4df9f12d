"""The five procedures of Reinecke, Wolter, Bodrog and Telek."""

import numpy as np
from numpy.typing import ArrayLike

from phjax.reference import _checks as checks
from phjax.reference._elementary import discrete, erlang, geometric, sojourn
from phjax.reference._source import Source, counting, ln


def jump_chain(
    alpha: ArrayLike, A: ArrayLike
) -> tuple[list[float], list[list[float]], list[float]]:
    """Partial sums for the first state and for each state's successor, and the states' rates."""
    rates, moves, exits = checks.markovian("A", checks.square("A", A))
    checks.limit_jumps("A", moves, exits)
    successors = np.column_stack([moves, exits]).cumsum(axis=1)
    return checks.start_sums("alpha", alpha, len(rates)), successors.tolist(), rates.tolist()


def play(source: Source, alpha: ArrayLike, A: ArrayLike) -> float:
    """Walk the chain to absorption: two uniforms and a logarithm a jump, after the start."""
    source = counting(source)
    start, successors, rates = jump_chain(alpha, A)
    absorbing = len(rates)

    clock = 0.0
    i = discrete(source, start)
    while i != absorbing:
        successor = discrete(source, successors[i])
        clock += sojourn(source, rates[i])
        i = successor
    return clock


def count(source: Source, alpha: ArrayLike, A: ArrayLike) -> float:
    """Count the visits to each phase, then draw one Erlang variate a phase, visited or not."""
    source = counting(source)
    start, successors, rates = jump_chain(alpha, A)
    absorbing = len(rates)

    visits = [0] * len(rates)
    i = discrete(source, start)
    while i != absorbing:
        visits[i] += 1
        i = discrete(source, successors[i])
    return sum(erlang(source, k, rate) for k, rate in zip(visits, rates, strict=True))


def simple_play(source: Source, alpha: ArrayLike, rates: ArrayLike) -> float:
    """Draw from a CF-1 chain: an exponential for each phase from the start to the last."""
    source = counting(source)
    chain = checks.positive("rates", rates).tolist()

    clock = 0.0
    i = discrete(source, checks.start_sums("alpha", alpha, len(chain)))
    while i != len(chain):
        clock += sojourn(source, chain[i])
        i += 1
    return clock


def simple_count(source: Source, probs: ArrayLike, orders: ArrayLike, rates: ArrayLike) -> float:
    """Draw from a hyper-Erlang law, which is hyper-exponential where all orders are 1."""
    source = counting(source)
    b = checks.whole("orders", orders)
    lam = checks.positive("rates", rates, len(b)).tolist()

    i = discrete(source, checks.start_sums("probs", probs, len(b)))
    return erlang(source, b[i], lam[i]) if i < len(b) else 0.0


def monocyclic(
    source: Source, alpha: ArrayLike, orders: ArrayLike, rates: ArrayLike, feedback: ArrayLike
) -> float:
    """Draw from Feedback-Erlang blocks in series: a geometric and an Erlang variate a block."""
    source = counting(source)
    b, lam, z = checks.blocks(orders, rates, feedback)

    clock = 0.0
    state = discrete(source, checks.start_sums("alpha", alpha, sum(b)))
    for i, end in enumerate(np.cumsum(b).tolist()):
        if state < end:
            # The paper takes ln z anew at every draw, and counts it.
            c = geometric(source, ln(source, z[i])) if z[i] > 0 else 0
            clock += erlang(source, c * b[i] + end - state, lam[i])
            state = end
    return clock
