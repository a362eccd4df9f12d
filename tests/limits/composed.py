"""The limits of composed and truncated laws."""

import numpy as np
from scipy import stats

import phjax
from phjax import compose
from tests.limits.case import assert_close, assert_law, key, limit
from tests.limits.laws import erlang_chain, exponential


@limit(2048, 2049, "2,049 phases.*2,048.*draw the parts")
def parallel_parts(count):
    assert_close(compose.maximum(*[exponential()] * count).mean(), sum(1 / np.arange(1, count + 1)))


@limit(1024, 1025, "2,050 phases.*2,048.*add the samples")
def dense_terms(count):
    total = compose.sum(*[phjax.HyperExponential([0.5, 0.5], [1, 2])] * count)
    assert total.size == 2 * count
    assert_close(total.A.sum(1), -total.exit_rates)


@limit(16, 19, "signed terms.*draw the parts")
def signed_parts(count):
    part = phjax.MatrixExponential([2, -1], np.diag([-1, -2]))
    assert_close(compose.minimum(*[part] * count).sf(0.5), (2 * np.exp(-0.5) - np.exp(-1)) ** count)


@limit(2e-20, 5e-21, "too little for float32.*prepare")
def early_absorption(chance):
    high = stats.gamma(8).ppf(chance)
    x = phjax.sample(key(), phjax.Truncated(erlang_chain(8), high=high), 10**4)
    assert_law(stats.gamma(8).cdf(x) / chance, stats.uniform())
