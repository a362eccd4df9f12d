"""Discrete laws beside a prepared continuous one, and the coalescent's site-frequency spectrum.

phasic joins in if it is installed. It is not in the `bench` extra: version 0.32.1 requires `mpfr`,
and PyPI's package of that name is not the C library but calls itself a dependency-confusion attack.
phasic runs without it:

    pip install --no-deps phasic==0.32.1
    pip install seaborn requests tqdm psutil ipython graphviz pyyaml
"""

import os
from functools import partial
from importlib.util import find_spec
from unittest.mock import patch

import jax
import numba
import numpy as np
from scipy import sparse

import phjax
from benchmarks.timing import KEY, MANY, drawing, race
from tests.cases import build
from tests.coalescent import block_counting

SPECTRA = 200_000


@numba.njit
def _spectra(rng, firsts, targets, sums, earnings, count):
    """From phase 0, along sparse rows; a row that is empty leads out."""
    samples = np.zeros((count, earnings.shape[1]))
    for i in range(count):
        phase = 0
        while True:
            stay = rng.standard_exponential()
            for j in range(earnings.shape[1]):
                samples[i, j] += stay * earnings[phase, j]
            at, last, u = firsts[phase], firsts[phase + 1] - 1, rng.random()
            if last < at:
                break
            while at < last and u >= sums[at]:
                at += 1
            phase = targets[at]
    return samples


def numba_spectra(A, rewards):
    jumps = np.maximum(A, 0) / -A.diagonal()[:, None]
    rows, earnings = sparse.csr_array(jumps), rewards / -A.diagonal()[:, None]
    tables = rows.indptr, rows.indices, jumps.cumsum(1)[jumps > 0], earnings
    return partial(_spectra, np.random.default_rng(0), *tables, SPECTRA)


def phasic_spectra(alpha, A, rewards, count):
    # As it loads it turns x64 on, and sets variables that later groups' processes would inherit.
    with patch.dict(os.environ):
        import phasic
    jax.config.update("jax_enable_x64", False)
    graph = phasic.Graph.from_matrices(alpha, A, rewards.astype(np.int32))
    return partial(graph.sample_multivariate, count, graph.states().astype(float))


def rows():
    continuous = build("cyclic3")
    A = np.array(continuous.A, float)
    uniformised = A / -A.diagonal().min()
    for x64, precision in (False, ""), (True, ", x64"):
        with jax.enable_x64(x64):
            for mean, name in (10, "10"), (1e4, "1e4"), (1e9, "1e9"):
                steps = continuous.alpha @ np.linalg.solve(-uniformised, np.ones(3))
                P = np.eye(3) + uniformised * min(1, steps / mean)
                ours = drawing(phjax.DiscretePhaseType(continuous.alpha, P))
                work = f"3 discrete phases, mean {name}, prepared{precision}"
                yield race(
                    work, ours, MANY, "`cyclic3` prepared", drawing(continuous), None, 0.5, 5
                )

    alpha, A, rewards = block_counting(20)
    law, theirs = phjax.MultivariatePhaseType(alpha, A, rewards), numba_spectra(A, rewards)
    ours, work = partial(phjax.sample, KEY, law, SPECTRA), "spectra of 20 lineages"
    yield race(work, ours, SPECTRA, "a loop in Numba", theirs, target=1)
    with jax.enable_x64(True):
        yield race(f"{work}, float64", ours, SPECTRA, "a loop in Numba", theirs, target=1)
    if find_spec("phasic"):
        few = SPECTRA // 10
        yield race(work, ours, SPECTRA, "phasic", phasic_spectra(alpha, A, rewards, few), few)
