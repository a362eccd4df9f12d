"""What users of scipy.stats type, against scipy.stats."""

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import phjax
from phjax import bounded

ERLANG = phjax.HyperErlang([1], [3], [2])
GAMMA = stats.gamma(3, scale=0.5)
PAIRS = {
    "erlang": (ERLANG, GAMMA),
    "dense": (phjax.PhaseType(ERLANG.alpha, ERLANG.A), GAMMA),
    "coxian": (phjax.Coxian([0, 0, 0], [2, 2, 2]), GAMMA),
    "truncated": (phjax.Truncated(phjax.Acyclic([1], [1]), 1, 4), stats.truncexpon(3, 1)),
    "normal": (bounded.Normal(-np.inf, 1, 0, 1), stats.truncnorm(-np.inf, 1)),
    "table": (bounded.Tabulated([0, 0.25, 1], [-1, 0, 3]), stats.uniform(-1, 4)),
}


@pytest.mark.mostly_thorough("dense")
@pytest.mark.parametrize("name", PAIRS)
def test_summaries(name, x64):
    law, peer = PAIRS[name]
    np.testing.assert_allclose([law.skew(), law.kurtosis()], peer.stats("sk"), 1e-9, 1e-12)
    np.testing.assert_array_equal(law.support(), peer.support())
    if name not in ("dense", "coxian"):
        np.testing.assert_allclose(law.median(), peer.median(), 1e-9)
        np.testing.assert_allclose(law.interval(0.9), peer.interval(0.9), 1e-9)
    d, end = [-2, 0, 0.9, 2, 30], peer.support()[1]
    kinks = {"points": [peer.support()[0]]} if np.isfinite(peer.support()).all() else {}
    wanted = [integrate.quad(peer.sf, min(x, end), end, epsabs=0, **kinks)[0] for x in d]
    found = law.stop_loss([*d, np.inf, -np.inf, np.nan])
    np.testing.assert_allclose(found, [*wanted, 0, np.inf, np.nan], 1e-7)


def test_shapes_of_mixtures_and_of_narrow_laws(x64):
    mixed = phjax.HyperErlang([0.3, 0.5], [1, 4], [1, 2])
    dense = phjax.PhaseType(mixed.alpha, mixed.A)
    np.testing.assert_allclose([mixed.skew(), mixed.kurtosis()], [dense.skew(), dense.kurtosis()])
    narrow = phjax.HyperErlang([1], [10**8], [3])
    np.testing.assert_allclose([narrow.skew(), narrow.kurtosis()], [2e-4, 6e-8], 1e-6)


def test_a_discrete_law(x64):
    law, peer = phjax.DiscretePhaseType([1], [[0.75]]), stats.geom(0.25)
    np.testing.assert_allclose([law.skew(), law.kurtosis()], peer.stats("sk"))
    np.testing.assert_array_equal([law.median(), *law.interval(0.9)], [3, *peer.interval(0.9)])
    d, n = np.array([-1.5, 0, 2.25, 7]), np.arange(1, 200)
    np.testing.assert_allclose(law.stop_loss(d), np.maximum(n - d[:, None], 0) @ peer.pmf(n))


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["erlang", "dense", "truncated", "table"])
def test_the_slope_of_the_stop_loss_is_minus_the_sf(name):
    (law, peer), d = PAIRS[name], np.array([-2, 0, 1.5, 5], "f")
    slopes = jax.jit(jax.grad(lambda d, law: law.stop_loss(d).sum()))(d, law)
    np.testing.assert_allclose(slopes, -peer.sf(d), 1e-4)


def test_exit_rates():
    np.testing.assert_array_equal(phjax.Coxian([0, 0.25], [4, 3]).exit_rates, [1, 3])


@pytest.mark.thorough
def test_rvs():
    x = ERLANG.rvs(1000, random_state=0)
    assert type(x) is np.ndarray and x.flags.writeable
    np.testing.assert_array_equal(x, phjax.sample(jax.random.key(0), ERLANG, 1000))
    assert stats.kstest(x, ERLANG.cdf).pvalue == pytest.approx(stats.kstest(x, GAMMA.cdf)[1], 1e-3)
    assert (ERLANG.rvs(1000, 2**32) != x).any()
    for source in (np.random.default_rng, np.random.RandomState):
        state, again = source(1), source(1)
        first = ERLANG.rvs(1000, state)
        assert (first == ERLANG.rvs(1000, again)).all() and (first != ERLANG.rvs(1000, state)).any()
    assert isinstance(ERLANG.rvs(), np.floating)


def test_refusals():
    for seed in (-1, 0.5, 2**64, jax.random.key(0)):
        with pytest.raises(ValueError, match="random_state must be"):
            ERLANG.rvs(3, seed)
    with pytest.raises(ValueError, match="confidence is 95"):
        ERLANG.interval(95)
    with pytest.raises(ValueError, match=r"use phjax\.sample"):
        jax.jit(lambda law: law.rvs())(ERLANG)
