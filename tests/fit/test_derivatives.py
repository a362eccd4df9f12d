"""The derivatives that the fits climb by, against central differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from phjax.fit._bursts import Misfit
from phjax.fit._likelihood import Likelihood
from phjax.fit._observations import observe
from phjax.fit._regimes import Regimes
from phjax.fit._trace_likelihood import BranchLikelihood, PhaseLikelihood, Trace
from phjax.fit._trace_search import Runner
from tests.fit.exactly import count_variance


def assert_derivative(function, point, step):
    change = (function(point + step)[0] - function(point - step)[0]) / 2
    slopes = np.reshape(function(point)[1], (*np.shape(change), -1))
    assert_allclose(slopes @ step.ravel(), change, rtol=1e-5, atol=1e-6 * np.max(abs(change)))


@pytest.mark.parametrize("speed", [1, 1e4], ids=["usual", "underflowing"])
def test_of_a_law(speed):
    random = np.random.default_rng(0)
    lower = random.lognormal(size=40) * (np.arange(40) > 3)
    upper = lower + np.tile([0.3, 30, 0, 0, np.inf], 8) + (lower == 0)
    likelihood = Likelihood(observe(lower, upper=upper, entry=lower / 2).spans, 3, 4)
    flows = speed * random.random((4, 4)) * (1 - np.eye(4))
    assert_derivative(likelihood, flows, 1e-5 * flows * random.normal(size=flows.shape))


@pytest.mark.parametrize("count", [7, 40_001], ids=["short", "two_blocks"])
def test_of_a_trace(count):
    random, orders = np.random.default_rng(0), np.array([2, 1])
    trace = Trace(random.lognormal(0, 1.5, count), random.integers(2, size=count), 2)
    branches, phases = BranchLikelihood(trace, orders), PhaseLikelihood(trace, 3)
    flows = 5 * random.random((2, 6)) * (np.arange(6) > 1)
    assert_derivative(branches, flows, 1e-5 * flows * random.normal(size=flows.shape))
    assert_allclose(phases(Runner(orders, flows).by_phases())[0], branches(flows)[0], rtol=1e-10)
    flows = 5 * random.random((3, 9)) * (1 - np.eye(3, 9))
    assert_derivative(phases, flows, 1e-5 * flows * random.normal(size=flows.shape))


def test_of_the_bursts():
    random, orders = np.random.default_rng(0), np.array([2, 1])
    misfit, point = Misfit(random.exponential(size=1000)), random.normal(size=18)
    step = 1e-4 * random.normal(size=18)
    assert_derivative(lambda at: misfit(Regimes(at, 3, orders)), point, step)


def test_the_variance_of_counts_is_inverted_closely():
    regimes = Regimes(np.log([1, 1e-3, 1, 1, 1, 0.2, 3]), 2, np.array([1]))
    rates, changes = 1 / regimes.means, regimes.pairs / regimes.shares[:, None]
    D, widths = np.array([-np.diag(rates[:, 0]), rates * changes]), np.geomspace(0.1, 1e5, 13)
    exact = [count_variance(D, width) for width in widths]
    assert_allclose(np.exp(regimes.count_variance(widths)[0]), exact, rtol=0.02)
