"""Awkward arrival processes, and plain formulas to check them against."""

import numpy as np
from scipy.linalg import expm


def balanced(*matrices):
    """With the diagonal of the first matrix filled in."""
    stack = np.array(matrices, float)
    np.fill_diagonal(stack[0], 0)
    np.fill_diagonal(stack[0], -stack.sum((0, 2)))
    return stack


def erlang_renewal(order):
    return balanced(np.eye(order, k=1), np.eye(order, k=1 - order))


def in_another_basis(matrices):
    """The same process of three phases, with entries of both signs."""
    basis = np.array([[1.2, -0.4, 0.2], [0.3, 0.9, -0.2], [-0.3, 0.5, 0.8]])
    return np.linalg.inv(basis) @ matrices @ basis


def likelihood(matrices, start, intervals, marks=None):
    vector = np.asarray(start, float)
    for j, x in enumerate(intervals):
        jump = matrices[1:].sum(0) if marks is None else matrices[marks[j]]
        vector = vector @ expm(matrices[0] * x) @ jump
    return np.log(vector.sum())


BURSTY = balanced([[0, 0.1, 0], [0.05, 0, 1], [1, 0, 0]], np.diag([10, 1, 0]))
RESTLESS = balanced([[0, 1e9, 0], [1e9, 0, 1], [0, 1, 0]], np.diag([1, 3, 0.1]))
WIDE = balanced([[0, 1e5, 0], [0, 0, 0.1], [1e-7, 0, 0]], np.diag([1e6, 1, 1e-6]))
