"""Models to convert, and checks of a law that share no code with the package."""

import mpmath
import numpy as np
from scipy import linalg

from phjax import Monocyclic, PhaseType


def jumps(model):
    return model.alpha @ np.linalg.solve(model.A, np.diag(model.A))


def acceptance(model):
    return 1 / np.maximum(model.alpha, 0).sum()


def moments(model, count=5):
    """Each divided by k!."""
    columns = [np.ones(model.size)]
    for _ in range(count):
        columns.append(np.linalg.solve(-model.A, columns[-1]))
    return np.array(columns[1:]) @ model.alpha


def assert_same_law(result, model, rtol=1e-8):
    """By SciPy, for models that are not stiff."""
    np.testing.assert_allclose(moments(result), moments(model), rtol=rtol)
    for x in moments(model, 1) * np.array([0, 0.1, 1, 5]):
        found, wanted = ((m.alpha @ linalg.expm(m.A * x)).sum() for m in (result, model))
        np.testing.assert_allclose(found, wanted, rtol=10 * rtol)


def precise_sf(model, x):
    with mpmath.workdps(40):
        matrix = mpmath.expm(mpmath.matrix(model.A.tolist()) * x)
        return float(sum(mpmath.matrix([model.alpha.tolist()]) * matrix))


def random_law(seed, size, density=1.0, acyclic=False):
    rng = np.random.default_rng(seed)
    moves = rng.random((size, size)) * (rng.random((size, size)) < density)
    moves += np.diag(rng.uniform(0.1, 1, size - 1), 1)
    moves = np.triu(moves, 1) if acyclic else moves - np.diag(np.diag(moves))
    exits = rng.random(size) * (rng.random(size) < density)
    exits[-1] += 0.1
    return shuffled(PhaseType(rng.dirichlet(np.ones(size)), moves - np.diag(moves.sum(1) + exits)))


def cycle(order, feedback, rate=1.0):
    return Monocyclic(np.eye(order)[0], [order], [rate], [feedback])


def shuffled(model):
    order = np.random.default_rng(0).permutation(model.size)
    return PhaseType(model.alpha[order], model.A[np.ix_(order, order)])


def scaled(model, factor):
    return PhaseType(model.alpha, model.A * factor)


def mixed(common, rare, chance):
    alpha = np.append((1 - chance) * common.alpha, chance * rare.alpha)
    return PhaseType(alpha, linalg.block_diag(common.A, rare.A))


def summed(first, second):
    A = linalg.block_diag(first.A, second.A)
    A[: first.size, first.size :] = np.outer(np.maximum(-first.A.sum(1), 0), second.alpha)
    return PhaseType(np.append(first.alpha, np.zeros(second.size)), A)


def in_random_basis(model):
    """`alpha, A` of the same law, with no zero left."""
    B = np.eye(model.size) + 0.3 * np.random.default_rng(0).random((model.size, model.size))
    B /= B.sum(axis=1, keepdims=True)
    return model.alpha @ B, np.linalg.solve(B, model.A @ B)
