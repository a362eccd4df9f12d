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
    """Draw a phase-type variate by walking its chain to absorption (the procedure Play).

    Each step takes a uniform for the successor, and then a uniform and a logarithm for the time.

    Args:
        source: The uniforms, as a NumPy `Generator`, a function, an iterable or a `CountingSource`.
        alpha: The probabilities of starting in each phase, of shape `(n,)`.
        A: The rates among the phases, of shape `(n, n)`, as in `phjax.PhaseType`.

    Returns:
        One variate.

    Raises:
        ValueError: If the arguments make no law, the mean number of jumps passes 1e8, or the source
            runs out or leaves [0, 1].

    Example:
        >>> import phjax
        >>> round(phjax.reference.play([0.5, 0.5, 0.5], [1], [[-1]]), 3)
        0.693
    """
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
    """Draw a phase-type variate by counting the visits to each phase (the procedure Count).

    The whole walk comes first, and then an Erlang variate for each phase. That takes the uniforms
    of `play`, but only one logarithm a phase, visited or not.

    Args:
        source: The uniforms, as a NumPy `Generator`, a function, an iterable or a `CountingSource`.
        alpha: The probabilities of starting in each phase, of shape `(n,)`.
        A: The rates among the phases, of shape `(n, n)`, as in `phjax.PhaseType`.

    Returns:
        One variate.

    Raises:
        ValueError: If the arguments make no law, the mean number of jumps passes 1e8, or the source
            runs out or leaves [0, 1].

    Example:
        >>> import numpy as np, phjax
        >>> source = phjax.reference.CountingSource(np.random.default_rng(0))
        >>> x = phjax.reference.count(source, [1, 0], [[-9, 9], [8, -9]])
        >>> source.logs
        2
    """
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
    """Draw from one chain (CF-1): an exponential for each phase from the start to the last.

    Args:
        source: The uniforms, as a NumPy `Generator`, a function, an iterable or a `CountingSource`.
        alpha: The probabilities of starting in each phase, of shape `(n,)`.
        rates: The rate of each phase, of shape `(n,)`, as in `phjax.Acyclic`.

    Returns:
        One variate.

    Raises:
        ValueError: If the arguments make no law, or the source runs out or leaves [0, 1].

    Example:
        >>> import phjax
        >>> round(phjax.reference.simple_play([0.5, 0.5, 0.5], [1, 0], [1, 2]), 3)
        1.04
    """
    source = counting(source)
    chain = checks.positive("rates", rates).tolist()

    clock = 0.0
    i = discrete(source, checks.start_sums("alpha", alpha, len(chain)))
    while i != len(chain):
        clock += sojourn(source, chain[i])
        i += 1
    return clock


def simple_count(source: Source, probs: ArrayLike, orders: ArrayLike, rates: ArrayLike) -> float:
    """Draw from a hyper-Erlang law: choose a branch, and take the logarithm of a product.

    Args:
        source: The uniforms, as a NumPy `Generator`, a function, an iterable or a `CountingSource`.
        probs: The probability of each branch.
        orders: The stages of each branch, up to 1e8. For a hyper-exponential law, all are 1.
        rates: The rate of each branch's stages.

    Returns:
        One variate.

    Raises:
        ValueError: If the arguments make no law, or the source runs out or leaves [0, 1].

    Example:
        >>> import phjax
        >>> round(phjax.reference.simple_count([0.5, 0.5, 0.5], [1], [2], [1]), 3)
        1.386
    """
    source = counting(source)
    b = checks.whole("orders", orders)
    lam = checks.positive("rates", rates, len(b)).tolist()

    i = discrete(source, checks.start_sums("probs", probs, len(b)))
    return erlang(source, b[i], lam[i]) if i < len(b) else 0.0


def monocyclic(
    source: Source, alpha: ArrayLike, orders: ArrayLike, rates: ArrayLike, feedback: ArrayLike
) -> float:
    """Draw from Feedback-Erlang blocks in series, as in `phjax.Monocyclic`.

    Each block passed takes a geometric number of loops, if it has feedback, and then one Erlang
    variate. That makes three logarithms for a block with feedback, and one for any other.

    Args:
        source: The uniforms, as a NumPy `Generator`, a function, an iterable or a `CountingSource`.
        alpha: The probabilities of starting in each phase, of shape `(sum(orders),)`.
        orders: The number of phases in each block.
        rates: The rate of each block's phases.
        feedback: The probability of repeating each block.

    Returns:
        One variate.

    Raises:
        ValueError: If the arguments make no law, or the source runs out or leaves [0, 1].

    Example:
        >>> import numpy as np, phjax
        >>> source = phjax.reference.CountingSource(np.random.default_rng(0))
        >>> x = phjax.reference.monocyclic(source, [1, 0, 0], [3], [2], [0.5])
        >>> source.logs
        3
    """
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
