"""A fit by maximum likelihood is at least as likely as the model that made the data."""

import numpy as np

import phjax
from phjax import fit
from tests.fit.exactly import log_likelihood, matrices, path_log_likelihood, walk
from tests.soak.models import _generator, _moves, _rates, _start

COUNT = 1000


def check_fitted_law(seed):
    rng = np.random.default_rng([seed, 6])
    size, spread, unit = rng.integers(1, 6), rng.choice([1, 10, 1e3]), 2.0 ** rng.integers(-40, 41)
    law = phjax.Acyclic(_start(rng, size), _rates(rng, size, spread) / unit)
    alpha, A = matrices(law)
    # Each arrival of this renewal process ends one time of the law.
    times, _ = walk([A, np.outer(-A.sum(1), alpha / alpha.sum())], COUNT, seed)
    alpha, others = alpha / alpha.sum(), rng.permutation(times)
    width = np.median(times) / 4
    seen = [
        {"data": times},
        {"data": np.minimum(times, 2 * others), "censored": times > 2 * others},
        {"data": times // width * width, "upper": (times // width + 1) * width},
        {"data": times[times > others / 4], "entry": others[times > others / 4] / 4},
    ][seed % 4]
    found = log_likelihood(*matrices(fit.phase_type(size=size, **seen)), **seen)
    true = log_likelihood(alpha, A, **seen)
    assert found >= true, (found, true)
    return {}


def check_fitted_process(seed):
    rng = np.random.default_rng([seed, 7])
    size, unit = rng.integers(2, 5), 2.0 ** rng.integers(-40, 41)
    moves = _moves(rng, size, rng.choice([1, 10, 100]))
    shares = rng.dirichlet(np.ones(2 * size) / 2, size)
    D = np.array([_generator(moves), *np.split(moves[:, -1:] * shares, 2, axis=1)]) / unit
    intervals, marks = walk(D, COUNT, seed)
    process = fit.arrival_process(intervals, size, marks=marks)
    found, true = (path_log_likelihood(M, intervals, marks) for M in (process.matrices, D))
    assert found >= true, (found, true)
    return {}
