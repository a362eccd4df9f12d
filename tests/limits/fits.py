"""The limits of `phjax.fit`."""

import numpy as np
from scipy import stats

import phjax
from phjax import fit
from tests.limits.case import assert_close, assert_law, key, limit


@limit(1e-5, 0.9999e-5, "limit of 100,000 phases.*bounded.Normal", x64=True)
def least_variance(scv):
    model = fit.mean_variance(1, scv)
    assert model.size == 100_000
    assert_close([model.mean(), model.var()], [1, scv], 1e-8)
    assert_law(phjax.sample(key(), model, 200), stats.gamma(1 / scv, scale=scv))


@limit(1e15, 1.01e15, r"limit of 1e\+15.*unit of time", x64=True)
def largest_variance(scv):
    for form in "minimal", "maia", "sauer_chandy", "marie":
        model = fit.mean_variance(1, scv, form=form)
        assert_close([model.mean(), model.var()], [1, scv], 1e-9)


@limit(100_000, 100_001, "limit of 100,000 phases.*bounded.Normal", x64=True)
def phases_for_the_second_moment(order):
    moments = np.cumprod(1 + np.arange(3) / order)
    assert assert_matched(moments).size == order


@limit(1.01e-5, 0.99e-5, "limit of 100,000 phases.*mean_variance", x64=True)
def phases_for_the_third_moment(excess):
    """Near its bound, m3 = (1 + 1 / phases) m2**2 / m1."""
    assert assert_matched([1, 3, 9 * (1 + excess)]).size > 98_000


@limit(1e60, 1.01e60, r"limit of 1e\+60.*unit of time", x64=True)
def largest_third_moment(m3):
    for m2 in 1.01, 1.5, 2, 3, 1e10, 1e29:
        assert_matched([1, m2, m3])


def assert_matched(moments):
    model = fit.moments(moments)
    assert_close([model.moment(k) for k in (1, 2, 3)], moments, 1e-9)
    return model


@limit(1000, 1001, "from 1 to 1000.*mean_variance", x64=True)
def phases_for_measurements(size):
    law = stats.gamma(size)
    data = law.rvs(10**4, random_state=0)
    model = fit.hyper_erlang(data, size)
    assert model.size == size and len(model.orders) <= 20
    assert_close(model.mean(), data.mean(), 1e-9)
    assert model.logpdf(data).mean() > law.logpdf(data).mean() - 1e-3


@limit(200, 201, "from 1 to 200.*hyper_erlang", x64=True, slow=True, seconds=180)
def phases_for_any_law(size):
    law = stats.lognorm(0.1)
    data = law.rvs(10**4, random_state=0)
    model = fit.phase_type(data, size)
    assert model.size == size
    assert model.logpdf(data).mean() >= fit.hyper_erlang(data, size).logpdf(data).mean() - 1e-6


@limit(200, 201, "from 1 to 200.*mean_variance", x64=True, slow=True, seconds=180)
def phases_for_another_law(size):
    law = stats.gamma(size)
    assert_close(fit.distribution(law, size).var(), law.var(), 1e-2)


@limit(200, 201, "from 1 to 200.*64 phases", x64=True)
def phases_for_a_trace(size):
    scales = np.tile([1, 3], 500) / 100
    intervals = np.random.default_rng(0).gamma(100, scales)
    process = fit.arrival_process(intervals, size)
    assert process.size == size and process.autocorrelation(1) < -0.9


@limit(100, 101, "from 1 to 100.*np.unique", x64=True)
def marks_of_a_trace(most):
    marks = np.arange(1000) % most + 1
    process = fit.arrival_process(np.random.default_rng(0).exponential(size=1000), 1, marks=marks)
    assert_close(process.mark_probabilities(), np.full(most, 1 / most))


@limit(100, 99, "needs 100.*likelihood", x64=True)
def fewest_intervals_for_bursts(count):
    intervals = np.random.default_rng(0).exponential(size=count)
    assert_close(fit.arrival_process(intervals, 4, match="bursts").rate(), 1 / intervals.mean())
