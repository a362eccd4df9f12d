"""Maia's procedure for generalized Cox laws (section 3), and Coxian laws as such branches."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from phjax.reference import _checks as checks
from phjax.reference._elementary import discrete, sojourn
from phjax.reference._source import Source, counting


def branches(source: Source, probs: ArrayLike, rates: Sequence[ArrayLike]) -> float:
    """Choose branch j, then add an exponential for each of `rates[j]`, which may be empty."""
    source = counting(source)
    stages: list[list[float]] = [
        checks.positive(f"rates[{j}]", branch).tolist() if np.size(branch) else []
        for j, branch in enumerate(rates)
    ]

    m = discrete(source, checks.start_sums("probs", probs, len(stages)))
    return sum((sojourn(source, rate) for rate in [*stages, []][m]), 0.0)


def coxian(source: Source, exit_probs: ArrayLike, rates: ArrayLike) -> float:
    """Draw by the branches of Maia's figure 2: one uniform says how many stages are passed.

    `exit_probs[j]` is the chance of leaving just before stage j.
    """
    source = counting(source)
    stages = checks.positive("rates", rates).tolist()
    p = checks.vector("exit_probs", exit_probs, len(stages))
    checks.require((p >= 0) & (p <= 1), "exit_probs", p, "it must be in [0, 1]")
    q = np.append(p, 1) * np.append(1, np.cumprod(1 - p))

    # Branches of 1, 2, ... stages, and the empty one last.
    passed = (discrete(source, np.roll(q, -1).cumsum().tolist()) + 1) % len(q)
    return sum((sojourn(source, rate) for rate in stages[:passed]), 0.0)
