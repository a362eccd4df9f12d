"""Matrix-exponential variates: Horvath and Telek's Algorithm 1, and numerical inversion."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import expm
from scipy.optimize import brentq

from phjax.reference import _checks as checks
from phjax.reference._elementary import discrete, erlang, geometric
from phjax.reference._forms import Block, generator, stable_eigenvalues
from phjax.reference._source import CountingSource, Source, counting

# A sum of signed terms is negative for good once it is this share of their sizes below zero.
CANCELLATION = 1e-9


def matrix_exp(source: CountingSource, A: np.ndarray, x: float) -> np.ndarray:
    """exp(A x), counted as in the paper: one scalar exponential a phase."""
    source.exps += len(A)
    return expm(A * x)


def _require_density(density: float, size_of_terms: float, x: float) -> None:
    if not density >= -CANCELLATION * size_of_terms:
        raise ValueError(
            f"invalid density: it is {density:.6g} at x = {x:.6g}; "
            "these parameters describe no distribution"
        )


def _passage(source: CountingSource, blocks: list[Block], in_series: bool, state: int) -> float:
    """The time from `state` to absorption: equations 1.22 and 1.29."""
    clock = 0.0
    for n, sigma, z, m in blocks:
        if state < n * m:
            L = n * m - state
            if z > 0:
                log_z = math.log(z)  # known beforehand, so the paper does not count it
                L += n * sum(geometric(source, log_z) for _ in range(state // n, m))
            clock += erlang(source, L, sigma)
            if not in_series:
                break
        state = max(state - n * m, 0)
    return clock


def algorithm_1(
    source: CountingSource, alpha: np.ndarray, blocks: list[Block], in_series: bool
) -> float:
    # An atom at zero is one more start of the proposal, and is always accepted.
    proposal = np.maximum(checks.with_atom("alpha", alpha), 0).cumsum().tolist()
    if proposal[-1] > checks.MAX_MEAN_TRIES:
        raise ValueError(
            f"a draw would take {proposal[-1]:.3g} tries and the limit is "
            f"{checks.MAX_MEAN_TRIES:.0e}; use the other form, or inversion"
        )
    A = generator(blocks, in_series) if (alpha < 0).any() else None

    while True:
        source.tries += 1
        state = discrete(source, proposal)
        R = _passage(source, blocks, in_series, state)
        if A is None or state == len(alpha):
            return R
        g = matrix_exp(source, A, R) @ -A.sum(axis=1)
        f_plus, f_minus = np.maximum(alpha, 0) @ g, np.minimum(alpha, 0) @ g
        _require_density(f_plus + f_minus, f_plus, R)
        if source() * f_plus < f_plus + f_minus:
            return R


def _read_form(
    alpha: ArrayLike,
    orders: ArrayLike,
    rates: ArrayLike,
    feedback: ArrayLike,
    multiplicities: ArrayLike | None,
) -> tuple[np.ndarray, list[Block]]:
    n, sigma, z = checks.blocks(orders, rates, feedback)
    repeats = [1] * len(n) if multiplicities is None else multiplicities
    blocks = list(map(Block, n, sigma, z, checks.whole("multiplicities", repeats, len(n))))
    return checks.vector("alpha", alpha, sum(block.n * block.m for block in blocks)), blocks


def hyper_fe(
    source: Source,
    alpha: ArrayLike,
    orders: ArrayLike,
    rates: ArrayLike,
    feedback: ArrayLike,
    multiplicities: ArrayLike | None = None,
) -> float:
    """Draw by acceptance and rejection from Feedback-Erlang blocks side by side.

    This is Algorithm 1 of Horvath and Telek. A try draws from the positive part of `alpha`, and its
    test takes a uniform and a matrix exponential. The test is left out where `alpha` has no
    negative entry, and for a draw from the atom.

    Args:
        source: The uniforms, as a NumPy `Generator`, a function, an iterable or a `CountingSource`.
        alpha: The initial vector over all phases, with entries of any sign.
        orders: The number of phases in each block.
        rates: The rate of each block's phases.
        feedback: The probability of repeating each block.
        multiplicities: How often each block stands in series, for a repeated eigenvalue. By default
            once.

    Returns:
        One variate.

    Raises:
        ValueError: If a draw meets a negative density, or would take over 1e5 tries on average.
            Draws that pass do not prove a law valid.

    Example:
        >>> import numpy as np, phjax
        >>> form = phjax.reference.to_hyper_fe([2, -1], [[-1, 0], [0, -2]])
        >>> bool(phjax.reference.hyper_fe(np.random.default_rng(0), *form) > 0)
        True
    """
    form = _read_form(alpha, orders, rates, feedback, multiplicities)
    return algorithm_1(counting(source), *form, in_series=False)


def hypo_fe(
    source: Source,
    alpha: ArrayLike,
    orders: ArrayLike,
    rates: ArrayLike,
    feedback: ArrayLike,
    multiplicities: ArrayLike | None = None,
) -> float:
    """Draw by acceptance and rejection, as `hyper_fe` does, from blocks in series.

    Args:
        source: The uniforms, as a NumPy `Generator`, a function, an iterable or a `CountingSource`.
        alpha: The initial vector over all phases, with entries of any sign.
        orders: The number of phases in each block.
        rates: The rate of each block's phases.
        feedback: The probability of repeating each block.
        multiplicities: How often each block stands in series, for a repeated eigenvalue. By default
            once.

    Returns:
        One variate.

    Raises:
        ValueError: If a draw meets a negative density, or would take over 1e5 tries on average.
            Draws that pass do not prove a law valid.

    Example:
        >>> import numpy as np, phjax
        >>> form = phjax.reference.to_hypo_fe([2, -1], [[-1, 0], [0, -2]])
        >>> bool(phjax.reference.hypo_fe(np.random.default_rng(0), *form) > 0)
        True
    """
    form = _read_form(alpha, orders, rates, feedback, multiplicities)
    return algorithm_1(counting(source), *form, in_series=True)


def inversion(source: Source, alpha: ArrayLike, A: ArrayLike) -> float:
    """Find the x at which the survival function equals one uniform, by Brent's method.

    Each point tried takes a matrix exponential, which loses digits on a stiff matrix.

    Args:
        source: The uniforms, as a NumPy `Generator`, a function, an iterable or a `CountingSource`.
        alpha: The initial vector, of shape `(n,)`, with entries of any sign.
        A: A matrix of shape `(n, n)`, as in `phjax.MatrixExponential`.

    Returns:
        One variate.

    Raises:
        ValueError: If the source gives 0, or the density is negative at a point that is tried.

    Example:
        >>> import phjax
        >>> round(phjax.reference.inversion([0.5], [1], [[-1]]), 3)
        0.693
    """
    source = counting(source)
    T = checks.square("A", A)
    tau = checks.vector("alpha", alpha, len(T))
    weights = checks.with_atom("alpha", tau)
    tau = tau / weights.sum()
    high = -1 / stable_eigenvalues("A", T).real.max()
    exits, exit_terms = -T.sum(axis=1), abs(T).sum(axis=1)

    def excess(x: float) -> float:
        E = matrix_exp(source, T, x)
        _require_density(tau @ E @ exits, abs(tau) @ abs(E) @ exit_terms, x)
        return (tau @ E).sum() - u

    u = source()
    if u == 0:
        raise ValueError("source gave 0, whose variate is infinite; keep it inside (0, 1)")
    if u >= tau.sum():
        return 0.0
    while excess(high) > 0:
        high *= 2
    return brentq(excess, 0, high, xtol=1e-300, rtol=1e-14, maxiter=2000)
