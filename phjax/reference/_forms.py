"""The Hyper-FE and Hypo-FE forms of Horvath and Telek, equations 1.12 to 1.20 and 1.26."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from phjax.reference import _checks as checks

MAX_PHASES = 1000
MAX_UNKNOWNS = 2500  # the entries of W, found from one dense system
_SAME_EIGENVALUE = 1e-4  # relative; rounding splits a triple eigenvalue by about 1e-5


class Block(NamedTuple):
    """The paper's M_j: `m` Feedback-Erlang blocks in series, each of `n` phases."""

    n: int
    sigma: float
    z: float
    m: int


class FeedbackErlangForm(NamedTuple):
    """The arguments of `hyper_fe` or `hypo_fe`."""

    alpha: np.ndarray
    orders: tuple[int, ...]
    rates: tuple[float, ...]
    feedback: tuple[float, ...]
    multiplicities: tuple[int, ...]


def generator(blocks: list[Block], in_series: bool) -> np.ndarray:
    size = sum(block.n * block.m for block in blocks)
    if size > MAX_PHASES:
        raise ValueError(f"the form has {size} phases and the limit is {MAX_PHASES}; use inversion")
    A = np.zeros((size, size + 1))
    i = 0
    for n, sigma, z, m in blocks:
        for _ in range(m):
            for k in range(i, i + n):
                A[k, k], A[k, k + 1] = -sigma, sigma
            A[i + n - 1, i + n] *= 1 - z
            A[i + n - 1, i] += z * sigma
            i += n
        if not in_series:
            A[i - 1, i] = 0
    return A[:, :size]


def stable_eigenvalues(name: str, T: np.ndarray) -> np.ndarray:
    values = np.linalg.eigvals(T)
    if values.real.max() >= 0:
        raise ValueError(
            f"{name} has the eigenvalue {values[values.real.argmax()]}; "
            "every real part must be negative"
        )
    return values


def _block(eigenvalue: complex, m: int) -> Block:
    a, b = -eigenvalue.real, abs(eigenvalue.imag)
    if b <= _SAME_EIGENVALUE * a:
        return Block(1, a, 0.0, m)
    # 1.15 with a margin, or -1 + i would get n = 4 and z = 1.
    n = max(3, math.floor(math.pi / math.atan(a / b) * (1 + 1e-9)) + 1)
    tan = math.tan(math.pi / n)
    sigma = (2 * a - b * tan + b / tan) / 2
    return Block(n, sigma, (1 - (a - b * tan) / sigma) ** n, m)


def _blocks(name: str, T: np.ndarray) -> list[Block]:
    """A block for each real eigenvalue and each conjugate pair, the slowest decay first."""
    values = stable_eigenvalues(name, T)
    values = values[np.argsort(-values.real)]
    blocks = []
    while values.size:
        same = abs(values - values[0]) <= 2 * _SAME_EIGENVALUE * abs(values[0])
        eigenvalue = complex(values[same].mean())
        if eigenvalue.imag >= _SAME_EIGENVALUE * eigenvalue.real:
            blocks.append(_block(eigenvalue, int(same.sum())))
        values = values[~same]
    return blocks


def transformation(name: str, T: np.ndarray, in_series: bool) -> tuple[list[Block], np.ndarray]:
    """The blocks for `T`, and the W of T W = W A, W 1 = 1."""
    blocks = _blocks(name, T)
    A = generator(blocks, in_series)
    n, m = len(T), len(A)
    if n * m > MAX_UNKNOWNS:
        raise ValueError(f"W is {n} by {m} and the limit is {MAX_UNKNOWNS} entries; use inversion")
    commutes = (np.kron(T, np.eye(m)) - np.kron(np.eye(n), A.T)) / abs(T).max()
    system = np.vstack([commutes, np.kron(np.eye(n), np.ones(m))])
    target = np.append(np.zeros(n * m), np.ones(n))
    W = np.linalg.lstsq(system, target)[0].reshape(n, m)
    # Row by row, so that a fast phase cannot hide the error of a slow one.
    error = np.append(abs(T @ W - W @ A) / abs(T).max(axis=1, keepdims=True), W.sum(axis=1) - 1)
    if abs(error).max() > 1e-8:
        raise ValueError(
            f"this form of {name} cannot be found accurately: its eigenvalues are too close "
            "together or too far apart; use the other form, or inversion"
        )
    return blocks, W


def _form(alpha: ArrayLike, A: ArrayLike, in_series: bool) -> FeedbackErlangForm:
    T = checks.square("A", A)
    tau = checks.vector("alpha", alpha, len(T))
    blocks, W = transformation("A", T, in_series)
    return FeedbackErlangForm(tau @ W, *zip(*blocks, strict=True))


def to_hyper_fe(alpha: ArrayLike, A: ArrayLike) -> FeedbackErlangForm:
    """Write a law on Feedback-Erlang blocks side by side, as the arguments of `hyper_fe`.

    Args:
        alpha: The initial vector, of shape `(n,)`, with entries of any sign.
        A: A matrix of shape `(n, n)`, as in `phjax.MatrixExponential`.

    Returns:
        The tuple `(alpha, orders, rates, feedback, multiplicities)`, with the slowest eigenvalue
        first. Eigenvalues within a relative 2e-4 count as one.

    Raises:
        ValueError: If the form cannot be found accurately, or its phases times n pass 2,500.

    Example:
        >>> import numpy as np, phjax
        >>> form = phjax.reference.to_hyper_fe([1, 0], [[-1, 1], [0, -2]])
        >>> np.round(form.alpha, 3).tolist()
        [2.0, -1.0]
    """
    return _form(alpha, A, in_series=False)


def to_hypo_fe(alpha: ArrayLike, A: ArrayLike) -> FeedbackErlangForm:
    """Write a law on Feedback-Erlang blocks in series, as the arguments of `hypo_fe`.

    Args:
        alpha: The initial vector, of shape `(n,)`, with entries of any sign.
        A: A matrix of shape `(n, n)`, as in `phjax.MatrixExponential`.

    Returns:
        The tuple `(alpha, orders, rates, feedback, multiplicities)`, with the slowest eigenvalue
        first. Eigenvalues within a relative 2e-4 count as one.

    Raises:
        ValueError: If the form cannot be found accurately, or its phases times n pass 2,500.

    Example:
        >>> import numpy as np, phjax
        >>> form = phjax.reference.to_hypo_fe([0.5, 0.5], [[-1, 0], [0, -2]])
        >>> np.round(form.alpha, 3).tolist()
        [0.25, 0.75]
    """
    return _form(alpha, A, in_series=True)
