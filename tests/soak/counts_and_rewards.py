"""Random discrete and multivariate laws against mpmath."""

import jax
import mpmath as mp
import numpy as np

import phjax
from phjax.models._lowering import host_form
from tests.goodness import binned_p_value
from tests.soak.checks import COUNT, LEVELS, PATIENCE, _attempts, _edges, _exponentials, _mp
from tests.soak.models import _generator, _moves, _setting, _start


@mp.workdps(60)
def check_counts(seed):
    rng = np.random.default_rng([seed, 2])
    size, spread, _ = _setting(rng)
    moves = _moves(rng, size, spread)
    # Dividing by a power of two keeps every row's sum exact.
    P = np.eye(size) + _generator(moves) / 2 ** np.ceil(np.log2(moves.sum(1).max()))
    law = phjax.DiscretePhaseType(_start(rng, size), P)
    n = np.unique(host_form(law).least_reaching(LEVELS, 1 - LEVELS))
    sf = np.array([float(mp.fsum(_mp(law.alpha) * _mp(P) ** int(at))) for at in n])
    np.testing.assert_allclose(law.sf(n), sf, rtol=1e-5)
    draws = {way: _drawing(seed, law, way) for way in ("bisection", "alias")}
    return _attempts(draws, lambda samples: binned_p_value(samples, n, 1 - sf))


@mp.workdps(60)
def check_rewards(seed):
    """A weighted sum of the rewards is the time of a chain whose rates are divided by it."""
    rng = np.random.default_rng([seed, 3])
    size, spread, unit = _setting(rng)
    alpha, A = _start(rng, size), _generator(_moves(rng, size, spread)) / unit
    rewards = rng.integers(0, 3, (size, 3)).astype(float)
    rewards[:, 2] = 2.0 ** rng.integers(3, 6, size) - rewards[:, :2] @ [1, 2]
    law, speeds = phjax.MultivariatePhaseType(alpha, A, rewards), rewards @ [1, 2, 1]
    if host_form(law).walk.expected_jumps()[1] > PATIENCE:
        return {}
    slowed = A / speeds[:, None]
    x, evolve = _exponentials(slowed, _edges(phjax.PhaseType(alpha, slowed), LEVELS))
    cdf = [1 - float(mp.fsum(vector)) for vector in evolve(_mp(alpha))]
    draws = {"reward_play": _drawing(seed, law, None)}
    return _attempts(draws, lambda samples: binned_p_value(np.dot(samples, [1, 2, 1]), x, cdf))


def _drawing(seed, law, method):
    return lambda: phjax.sample(jax.random.key(seed), law, COUNT, method=method)
