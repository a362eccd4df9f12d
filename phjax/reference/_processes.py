"""Paths of arrival processes: Horvath and Telek's section 1.6, and the walk of a marked MAP."""

from collections.abc import Callable, Sequence
from numbers import Integral
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from phjax.reference import _checks as checks
from phjax.reference._elementary import discrete, sojourn
from phjax.reference._forms import stable_eigenvalues, transformation
from phjax.reference._matrix_exponential import CANCELLATION, algorithm_1, inversion, matrix_exp
from phjax.reference._source import CountingSource, Source, counting


class Path(NamedTuple):
    """`marks` run from 1 to K. `state` is the vector to pass as `initial` to go on."""

    intervals: np.ndarray
    marks: np.ndarray
    state: np.ndarray


def _matrices(letter: str, matrices: Sequence[ArrayLike]) -> np.ndarray:
    if len(matrices) < 2:
        raise ValueError(f"got {len(matrices)} matrices; pass {letter}0, {letter}1, ... one by one")
    size = len(checks.square(f"{letter}0", matrices[0]))
    H = np.array([checks.square(f"{letter}{k}", M, size) for k, M in enumerate(matrices)])
    sums = H.sum(axis=(0, 2))
    balanced = abs(sums) <= checks.ROUNDING * abs(H[0]).max(axis=1)
    checks.require(balanced, "row sum", sums, "it must be 0 over all matrices; is one transposed?")
    stable_eigenvalues(f"{letter}0", H[0])
    return H


def _start(H: np.ndarray, initial: ArrayLike | None) -> np.ndarray:
    size = len(H[0])
    if initial is not None:
        alpha = checks.vector("initial", initial, size)
        if abs(alpha.sum() - 1) > checks.ROUNDING:
            raise ValueError(f"initial sums to {alpha.sum()}; scale it to 1")
        return alpha / alpha.sum()
    P = np.linalg.solve(-H[0], H[1:].sum(axis=0))
    system = np.vstack([P.T - np.eye(size), np.ones(size)])
    tau, _, rank, _ = np.linalg.lstsq(system, np.append(np.zeros(size), 1), rcond=1e-13)
    if rank < size:
        raise ValueError("the stationary vector is not unique; pass initial")
    tau[abs(tau) < 1e-15] = 0
    return tau / tau.sum()


def _empty_path(n: int) -> tuple[np.ndarray, np.ndarray]:
    if not isinstance(n, Integral) or not 0 <= n <= checks.MAX_STEPS:
        raise ValueError(
            f"n is {n!r}; pass a whole number from 0 to {checks.MAX_STEPS:.0e}, "
            "or use phjax.arrivals"
        )
    return np.empty(n), np.ones(n, dtype=int)


def _interval_sampler(
    source: CountingSource, H0: np.ndarray, method: str
) -> Callable[[np.ndarray], float]:
    """A function that draws from ME(alpha, H0)."""
    if method == "inversion":
        return lambda alpha: inversion(source, alpha, H0)
    if method not in ("hyper_fe", "hypo_fe"):
        raise ValueError(f"method is {method!r}; choose 'inversion', 'hyper_fe' or 'hypo_fe'")
    in_series = method == "hypo_fe"
    blocks, W = transformation("H0", H0, in_series)
    return lambda alpha: algorithm_1(source, alpha @ W, blocks, in_series)


def _mark_weights(before: np.ndarray, H: np.ndarray, R: float) -> np.ndarray:
    """The p_k, up to a common factor."""
    weights = H[1:].sum(axis=2) @ before
    valid = weights >= -CANCELLATION * (abs(H[1:]).sum(axis=2) @ abs(before))
    if not valid.all() or not weights.sum() > 0:
        raise ValueError(
            f"invalid process: mark {weights.argmin() + 1} has density {weights.min():.6g} after "
            f"an interval of {R:.6g}; these matrices describe no arrival process"
        )
    return np.maximum(weights, 0)


def rap(
    source: Source,
    *matrices: ArrayLike,
    n: int,
    initial: ArrayLike | None = None,
    method: str = "inversion",
) -> Path:
    """Draw a path of a rational arrival process, by carrying its state vector along.

    Each arrival takes an interval, a matrix exponential, and a uniform if there are several marks.

    Args:
        source: The uniforms, as a NumPy `Generator`, a function, an iterable or a `CountingSource`.
        *matrices: H0, H1, ..., HK, as in `phjax.RationalArrivalProcess`.
        n: The number of arrivals, up to 1e8.
        initial: The vector to start from, by default the stationary one. Pass a `state` to go on.
        method: How an interval is drawn, by "inversion", "hyper_fe" or "hypo_fe".

    Returns:
        The named tuple `(intervals, marks, state)`. The first two have shape `(n,)`, with marks
        from 1, and `state` is the vector after the last arrival.

    Raises:
        ValueError: If the matrices make no process, or the source runs out or leaves [0, 1].

    Example:
        >>> import phjax
        >>> phjax.reference.rap([0.5, 0.25], [[-1]], [[1]], n=2).intervals.round(3).tolist()
        [0.693, 1.386]
    """
    source = counting(source)
    H = _matrices("H", matrices)
    interval = _interval_sampler(source, H[0], method)
    intervals, marks = _empty_path(n)

    alpha = _start(H, initial)
    for j in range(n):
        R = interval(alpha)
        before = alpha @ matrix_exp(source, H[0], R)
        p = _mark_weights(before, H, R)
        B = 1 + discrete(source, p.cumsum().tolist()) if len(p) > 1 else 1
        intervals[j], marks[j] = R, B
        alpha = before @ H[B]
        alpha /= alpha.sum()
    return Path(intervals, marks, alpha)


def play_map(
    source: Source, *matrices: ArrayLike, n: int, initial: ArrayLike | None = None
) -> Path:
    """Draw a path of a Markovian arrival process, by walking its chain as `play` does.

    A jump is chosen along the phase's rows of D0, D1, ..., DK laid end to end.

    Args:
        source: The uniforms, as a NumPy `Generator`, a function, an iterable or a `CountingSource`.
        *matrices: D0, D1, ..., DK, as in `phjax.MarkovArrivalProcess`.
        n: The number of arrivals, up to 1e8.
        initial: The vector to start from, by default the stationary one. Pass a `state` to go on.

    Returns:
        The named tuple `(intervals, marks, state)`. The first two have shape `(n,)`, with marks
        from 1, and `state` is the vector after the last arrival.

    Raises:
        ValueError: If the matrices make no process, or the source runs out or leaves [0, 1].

    Example:
        >>> import numpy as np, phjax
        >>> phjax.reference.play_map(np.random.default_rng(0), [[-1]], [[1]], n=3).marks.tolist()
        [1, 1, 1]
    """
    source = counting(source)
    D = _matrices("D", matrices)
    rates, hidden, _ = checks.markovian("D0", D[0])
    for k in range(1, len(D)):
        checks.require(D[k] >= 0, f"D{k}", D[k], "a rate cannot be negative; rap takes such input")
    checks.limit_jumps("D0", hidden, D[1:].sum(axis=(0, 2)))
    jumps = np.hstack([hidden, *D[1:]]).cumsum(axis=1).tolist()
    alpha = _start(D, initial)
    if initial is not None:
        checks.require(alpha >= 0, "initial", alpha, "a probability cannot be negative")
    intervals, marks = _empty_path(n)

    i = discrete(source, np.maximum(alpha, 0).cumsum().tolist())
    for j in range(n):
        clock, mark = 0.0, 0
        while mark == 0:
            mark, successor = divmod(discrete(source, jumps[i]), len(rates))
            clock += sojourn(source, rates[i])
            i = successor
        intervals[j], marks[j] = clock, mark
    return Path(intervals, marks, np.eye(len(rates))[i])
