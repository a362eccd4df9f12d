"""Walks that count steps, or that earn rewards."""

import numpy as np
from numpy.typing import ArrayLike

from phjax.reference import _checks as checks
from phjax.reference._elementary import discrete, sojourn
from phjax.reference._phase_type import jump_chain
from phjax.reference._source import Source, counting


def discrete_play(source: Source, alpha: ArrayLike, P: ArrayLike) -> int:
    """Count the steps of a discrete chain to absorption, with one uniform a step.

    Args:
        source: The uniforms, as a NumPy `Generator`, a function, an iterable or a `CountingSource`.
        alpha: The probabilities of starting in each phase, of shape `(n,)`.
        P: The probabilities of a step between phases, of shape `(n, n)`.

    Returns:
        The number of steps.

    Raises:
        ValueError: If the arguments make no law, the mean number of jumps passes 1e8, or the source
            runs out or leaves [0, 1].

    Example:
        >>> import phjax
        >>> phjax.reference.discrete_play([0.5, 0.1, 0.1, 0.9], [1], [[0.5]])
        3
    """
    source = counting(source)
    moves = checks.square("P", P)
    checks.require(moves >= 0, "P", moves, "a probability cannot be negative")
    sums = moves.sum(axis=1)
    checks.require(sums <= 1 + checks.ROUNDING, "P.sum(axis=1)", sums, "is P transposed?")
    exits = np.maximum(1 - sums, 0)
    checks.limit_jumps("P", moves, exits)
    successors = np.column_stack([moves, exits]).cumsum(axis=1).tolist()

    steps = 0
    i = discrete(source, checks.start_sums("alpha", alpha, len(moves)))
    while i != len(moves):
        i = discrete(source, successors[i])
        steps += 1
    source.steps += steps
    return steps


def reward_play(source: Source, alpha: ArrayLike, A: ArrayLike, rewards: ArrayLike) -> np.ndarray:
    """Walk the chain as `play` does, and add up the rewards that each stay earns.

    Args:
        source: The uniforms, as a NumPy `Generator`, a function, an iterable or a `CountingSource`.
        alpha: The probabilities of starting in each phase, of shape `(n,)`.
        A: The rates among the phases, of shape `(n, n)`, as in `phjax.PhaseType`.
        rewards: The rate at which each phase earns each reward, of shape `(n, m)`.

    Returns:
        The m rewards.

    Raises:
        ValueError: If the arguments make no law, the mean number of jumps passes 1e8, or the source
            runs out or leaves [0, 1].

    Example:
        >>> import phjax
        >>> phjax.reference.reward_play([0.5, 0.5, 0.5], [1], [[-1]], [[1, 2]]).round(3).tolist()
        [0.693, 1.386]
    """
    source = counting(source)
    start, successors, rates = jump_chain(alpha, A)
    R = checks.real("rewards", rewards)
    if R.ndim != 2 or len(R) != len(rates):
        raise ValueError(f"rewards has shape {R.shape}; pass a matrix of {len(rates)} rows")
    checks.require(R >= 0, "rewards", R, "a reward cannot be negative")

    earned = np.zeros(R.shape[1])
    i = discrete(source, start)
    while i != len(rates):
        successor = discrete(source, successors[i])
        earned += R[i] * sojourn(source, rates[i])
        i = successor
    return earned
