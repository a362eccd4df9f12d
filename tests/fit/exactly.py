"""Likelihoods by SciPy's matrix exponential, which share nothing with the fits' own."""

import jax
import numpy as np
from scipy import linalg


def matrices(law):
    """In float64, whatever JAX's precision."""
    with jax.enable_x64(True):
        return np.asarray(law.alpha), np.asarray(law.A)


def density_and_survival(alpha, A, x):
    times, index = np.unique(np.where(x < np.inf, x, 0), return_inverse=True)
    rows = (alpha @ linalg.expm(A * times[:, None, None]))[index] * (x < np.inf)[:, None]
    return rows @ -A.sum(1), rows.sum(1)


def log_likelihood(alpha, A, data, censored=False, upper=None, entry=0, weights=None):
    data = np.asarray(data, float)
    upper = np.where(censored, np.inf, data) if upper is None else np.asarray(upper, float)
    density, survival = density_and_survival(alpha, A, data)
    chances = np.where(data == upper, density, survival - density_and_survival(alpha, A, upper)[1])
    chances[upper == 0] = 1 - alpha.sum()
    entry = entry + np.zeros(data.shape)
    seen = np.where(entry > 0, density_and_survival(alpha, A, entry)[1], 1)
    return np.average(np.log(chances / seen), weights=weights)


def path_log_likelihood(D, intervals, marks=None):
    D = np.asarray(D)
    embedded = np.linalg.solve(-D[0], D[1:].sum(0))
    vector = linalg.null_space((embedded - np.eye(len(embedded))).T, 1e-11)[:, 0]
    vector, total = vector / vector.sum(), 0
    marks = np.ones(len(intervals), int) if marks is None else marks
    for step in linalg.expm(D[0] * intervals[:, None, None]) @ D[marks]:
        vector = vector @ step
        total += np.log(vector.sum())
        vector /= vector.sum()
    return total / len(intervals)


def count_variance(D, t):
    arrivals, Q = D[1:].sum(0), D.sum(0)
    shares = np.linalg.solve((Q + 1).T, np.ones(len(Q)))
    inverse, rate = np.linalg.inv(shares - Q), shares @ arrivals.sum(1)
    c, d = shares @ arrivals @ inverse, inverse @ arrivals.sum(1)
    slope = rate - 2 * rate**2 + 2 * c @ arrivals.sum(1)
    return slope * t - 2 * c @ (np.eye(len(Q)) - linalg.expm(Q * t)) @ d


def walk(D, count, seed=0):
    """The intervals and marks of one path."""
    D, generator = np.asarray(D), np.random.default_rng(seed)
    rates, size = -D[0].diagonal(), D.shape[-1]
    ends = np.cumsum(np.hstack([np.maximum(D[0], 0), *D[1:]]), 1) / rates[:, None]
    intervals, marks, phase, clock = [], [], 0, 0
    while len(marks) < count:
        clock += generator.exponential(1 / rates[phase])
        mark, phase = divmod(int(ends[phase].searchsorted(generator.random())), size)
        if mark:
            intervals.append(clock)
            marks.append(mark)
            clock = 0
    return np.array(intervals), np.array(marks)
