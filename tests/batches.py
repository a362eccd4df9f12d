"""A batch of each class of distribution, beside its laws built one by one."""

import numpy as np

import phjax
from phjax import bounded


def dense(shape, phases, seed=0, decades=0):
    """Random `alpha` and `A`, with rates that span this many decades."""
    random = np.random.default_rng(seed)
    rates = random.uniform(0.1, 1, (*shape, phases, phases))
    rates *= 10 ** random.uniform(-decades / 2, decades / 2, (*shape, phases, 1))
    A = np.where(np.eye(phases, dtype=bool), -rates.sum(-1, keepdims=True), rates)
    return random.dirichlet(np.ones(phases), shape), A


_CHAIN = phjax.Acyclic([0.5, 0.5], [1, 3])
# Each gives the arguments of a class from a number between 1 and 2.
ARGUMENTS = {
    phjax.PhaseType: lambda t: ([0.5 / t, 0.25, 0.25], [[-2 * t, 1, 0], [0, -3, t], [1, 0, -2]]),
    phjax.MatrixExponential: lambda t: ([2, -1], [[-t, 0], [0, -2 * t]]),
    phjax.HyperExponential: lambda t: ([1 / t, 1 - 1 / t], [1, 3 * t]),
    phjax.HyperErlang: lambda t: ([0.5, 0.5], (1, 3), [t, 2]),
    phjax.Acyclic: lambda t: ([0.5, 0.5], [t, 3]),
    phjax.Monocyclic: lambda t: ([0.6, 0.3, 0.1], (1, 2), [1, 3], [0, t / 4]),
    phjax.Coxian: lambda t: ([0.1, t / 3], [1, 3]),
    phjax.GeneralizedCox: lambda t: ([0.4, 0.6], [[t], [2, 3 * t]]),
    phjax.DiscretePhaseType: lambda t: ([0.5 / t, 0.5], [[0.5, 0.25 * t], [0.5, 0]]),
    phjax.Truncated: lambda t: (_CHAIN, t / 2, 4),
    bounded.Uniform: lambda t: (0, 2 * t),
    bounded.Exponential: lambda t: (0, 5, t),
    bounded.Normal: lambda t: (0, 5, t, 2 / t),
    bounded.Gamma: lambda t: (0, 5, t),
    bounded.Weibull: lambda t: (0, 5, t, 1 + t),
    bounded.Tabulated: lambda t: ([0, t / 3, 1], [0, 1, 2 * t]),
}


def batch_and_laws(cls, shape):
    """The laws are in row-major order."""
    rows = [ARGUMENTS[cls](t) for t in np.linspace(1.1, 1.9, np.prod(shape))]

    def stacked(column):
        if all(entry == column[0] for entry in column):
            return column[0]
        if cls is phjax.GeneralizedCox and isinstance(column[0][0], list):
            return [stacked(branch) for branch in zip(*column, strict=True)]
        return np.reshape(column, shape + np.shape(column[0]))

    return cls.batch(*map(stacked, zip(*rows, strict=True))), [cls(*row) for row in rows]
