"""The limits of discrete and multivariate laws."""

import jax
import numpy as np
from scipy import stats

import phjax
from tests.limits.case import assert_close, assert_law, key, limit


def geometric(mean):
    return phjax.DiscretePhaseType([1], [[1 - 1 / mean]])


@limit(1.6e7, 1.7e7, "int64.*jax_enable_x64")
def counts_under_jit(mean):
    law = geometric(mean)
    assert_law(jax.jit(lambda key: phjax.sample(key, law, 5000))(key()), stats.geom(1 / mean))


@limit(7e16, 7.5e16, "too many for int64.*PhaseType")
def mean_count(mean):
    # No row can tell a chance of 1e-17 from rounding, so it takes two rare steps in a row.
    law = phjax.DiscretePhaseType([1, 0], [[1 - 2.0**-30, 2.0**-30], [1 - 2**30 / mean, 0]])
    assert_law(phjax.sample(key(), law, 5000), stats.expon(scale=mean))


@limit(1300, 1400, "1400 phases.*limit.*combine the samples", megabytes=4000, refusal_seconds=30)
def discrete_phases(size):
    law = phjax.DiscretePhaseType(np.eye(1, size)[0], (np.eye(size) + 3 * np.eye(size, k=1)) / 4)
    assert_law(phjax.sample(key(), law, 5000), stats.nbinom(size, 0.75, loc=size))


@limit(1e28, 1e32, "reward.*beyond float32.*unit")
def reward_of_a_stay(mean):
    law = phjax.MultivariatePhaseType([1], [[-1e-10]], [[mean * 1e-10]])
    assert_law(phjax.sample(key(), law, 5000), stats.expon(scale=mean))


@limit(4e6, 6e6, "steps for one draw.*marginal")
def jumps_with_rewards(ratio):
    law = phjax.MultivariatePhaseType([1, 0], [[-1, 1], [ratio, -ratio - 1]], np.eye(2))
    working, broken = phjax.sample(key(), law)
    assert_close(working, broken * ratio, 0.02)
