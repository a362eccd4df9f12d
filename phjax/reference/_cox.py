"""Maia's procedure for generalized Cox laws (section 3), and Coxian laws as such branches."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from phjax.reference import _checks as checks
from phjax.reference._elementary import discrete, sojourn
from phjax.reference._source import Source, counting


def branches(source: Source, probs: ArrayLike, rates: Sequence[ArrayLike]) -> float:
    """Draw from a generalized Cox law: choose a branch, and add an exponential for each stage.

    Args:
        source: The uniforms, as a NumPy `Generator`, a function, an iterable or a `CountingSource`.
        probs: The probability of each branch.
        rates: A list of rates for each branch, which may be empty, as in `phjax.GeneralizedCox`.

    Returns:
        One variate.

    Raises:
        ValueError: If the arguments make no law, or the source runs out or leaves [0, 1].

    Example:
        >>> import phjax
        >>> round(phjax.reference.branches([0.9, 0.5, 0.5], [0.5, 0.5], [[1], [2, 4]]), 3)
        0.52
    """
    source = counting(source)
    stages: list[list[float]] = [
        checks.positive(f"rates[{j}]", branch).tolist() if np.size(branch) else []
        for j, branch in enumerate(rates)
    ]

    m = discrete(source, checks.start_sums("probs", probs, len(stages)))
    return sum((sojourn(source, rate) for rate in [*stages, []][m]), 0.0)


def coxian(source: Source, exit_probs: ArrayLike, rates: ArrayLike) -> float:
    """Draw from a Coxian law: one uniform says how many stages are passed.

    It chooses among 1, 2, ... stages and then none, as in figure 2 of Maia's paper.

    Args:
        source: The uniforms, as a NumPy `Generator`, a function, an iterable or a `CountingSource`.
        exit_probs: The probability of leaving just before each stage, as in `phjax.Coxian`.
        rates: The rate of each stage.

    Returns:
        One variate.

    Raises:
        ValueError: If the arguments make no law, or the source runs out or leaves [0, 1].

    Example:
        >>> import phjax
        >>> round(phjax.reference.coxian([0.9, 0.5, 0.5], [0, 0.5], [1, 2]), 3)
        1.04
    """
    source = counting(source)
    stages = checks.positive("rates", rates).tolist()
    p = checks.vector("exit_probs", exit_probs, len(stages))
    checks.require((p >= 0) & (p <= 1), "exit_probs", p, "it must be in [0, 1]")
    q = np.append(p, 1) * np.append(1, np.cumprod(1 - p))

    # Branches of 1, 2, ... stages, and the empty one last.
    passed = (discrete(source, np.roll(q, -1).cumsum().tolist()) + 1) % len(q)
    return sum((sojourn(source, rate) for rate in stages[:passed]), 0.0)
