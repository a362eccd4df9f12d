"""The limits of distributions and their samplers."""

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from scipy import special, stats

import phjax
from phjax import bounded
from tests.limits.case import assert_close, assert_law, key, limit, traced

MOST_SAMPLES = 2**31 - 2**20


def exponential(rate=1.0):
    return phjax.HyperExponential([1.0], [rate])


def erlang_chain(size, rate=1.0):
    return phjax.Acyclic(np.eye(1, size)[0], rate * np.ones(size))


def repairable(ratio):
    """A nearly exponential time of mean `ratio`, in 2 (ratio + 1) jumps."""
    return phjax.PhaseType([1, 0], [[-1, 1], [ratio, -ratio - 1]])


def nearly_erlang(weight):
    """Two stages of nearly equal rates, written as exponentials with weights near ±`weight`."""
    rate = 1 + 1 / weight
    return phjax.MatrixExponential([1 + weight, -weight], np.diag([-1, -rate]))


@limit(2048, 2049, "2049 phases.*2048.*HyperErlang", slow=True, seconds=120)
def dense_moments(size):
    model = phjax.PhaseType(np.eye(1, size)[0], np.eye(size, k=1) - np.eye(size))
    assert_close([model.mean(), model.var()], size)


@limit(2048, 2049, "2049 phases.*2048.*structure", megabytes=4000)
def dense_density(size):
    assert_close(erlang_chain(size).pdf(2000.0), stats.gamma(size).pdf(2000), 1e-3)


@limit(2048, 2049, "2049 phases.*2048.*structure", megabytes=4000)
def dense_quantile(size):
    assert_close(erlang_chain(size).ppf(0.3), stats.gamma(size).ppf(0.3))


@limit(2048, 2049, "2049 phases.*2048.*structure", slow=True, seconds=180, megabytes=4000)
def dense_table(size):
    assert_law(phjax.prepare(erlang_chain(size), "table").sample(key(), 10**5), stats.gamma(size))


@limit(2048, 2049, "2049 phases.*2048.*structure", slow=True, seconds=180, megabytes=8000)
def dense_gradient(size):
    x, slope = jax.value_and_grad(lambda rate: phjax.sample(key(), erlang_chain(size, rate)))(1.0)
    assert_close(slope, -x, 1e-3)


@limit(2048, 2049, "2049 phases.*2048.*structure", slow=True, seconds=180, megabytes=3000)
def dense_traced_draw(size):
    draw = jax.jit(lambda model: phjax.sample(key(), model, 100, method="inversion"))
    assert_law(draw(erlang_chain(size)), stats.gamma(size))


@limit(2048, 2049, "2049 phases.*2048.*structure", runs=False)
def memory_of_a_dense_gradient(size):
    """What the compiled program would allocate, against the manual's figure."""
    slope = jax.jit(jax.grad(lambda rate: erlang_chain(size, rate).logpdf(2000.0)))
    gigabytes = slope.lower(1.0).compile().memory_analysis().temp_size_in_bytes / 2**30
    assert gigabytes < 7, f"it would take {gigabytes:.0f} GB"


@limit(2048, 2049, "2049 stages.*2048.*branches")
def coxian_as_branches(size):
    law = phjax.Coxian(np.full(size, 1e-3), np.ones(size)).to_generalized()
    assert_close(law.mean(), (0.999 ** np.arange(1, size + 1)).sum())


@limit(10**9, 10**9 + 1, r"orders\[0\].*1e9", x64=True)
def erlang_order(order):
    model, law = phjax.HyperErlang([1.0], [order], [1.0]), stats.gamma(order)
    assert_law(phjax.sample(key(), model, 10**5), law)
    assert_close(model.sf(order + 1e5), law.sf(order + 1e5), 1e-6)


@limit(0.99e7, 1.01e7, r"steps for one draw.*1e\+07.*'inversion'", "play")
@limit(0.99e7, 1.01e7, r"steps for one draw.*1e\+07.*'inversion'", "count")
def jumps_of_a_sample(jumps, method):
    x = phjax.sample(key(), repairable(jumps / 2), 4, method=method)
    assert_law(x, stats.expon(scale=jumps / 2))


@limit(0.99e7, 1.01e7, "NaN: .*steps for one draw.*'inversion'", x64=True)
def traced_jumps(jumps):
    x = traced(lambda model: phjax.sample(key(), model, 4, method="play"), repairable(jumps / 2))
    assert_law(x, stats.expon(scale=jumps / 2))


@limit(0.99e11, 1.01e11, r"one call is 1e\+11.*'inversion'", "play", runs=False)
@limit(0.97e11, 1.01e11, r"one call is 1e\+11.*'inversion'", "count", runs=False)
def jumps_of_a_call(jumps, method):
    assert_accepted(phjax.prepare(repairable(499), method), int(jumps / 1000))


@limit(0.99e11, 1.01e11, r"one call is 1e\+11.*'inversion'", x64=True, runs=False)
def rejection_work(jumps):
    sampler = phjax.prepare(nearly_erlang(100), "hyper_fe")
    assert_accepted(sampler, int(jumps / sampler._steps))


@limit(MOST_SAMPLES, MOST_SAMPLES + 1, "that one call draws.*phjax.chunks", runs=False)
def samples_of_a_call(count):
    assert_accepted(phjax.prepare(exponential()), count)


def assert_accepted(sampler, count):
    lowered = jax.jit(lambda key: sampler.sample(key, count)).lower(key())
    assert lowered.out_info.shape == (count,)


@limit(2**32, 2**32 + 13, r"2\*\*32; shard the first axis", runs=False)
def indices_of_a_device(span):
    jax.config.update("jax_num_cpu_devices", 4)
    sharding = NamedSharding(jax.make_mesh((4,), ("x",)), PartitionSpec(None, "x"))
    sampler, shape = phjax.prepare(exponential()), (4, span // 13 * 4)
    draw = jax.jit(lambda key: sampler.sample(key, shape, out_sharding=sharding))
    assert draw.lower(key()).out_info.shape == shape


@limit(2**63, 2**63 + 1, r"start must lie between 0 and 2\*\*63")
def start(index):
    x = phjax.sample(key(), exponential(), 10**4, start=index)
    assert_law(x, stats.expon())
    assert_close(phjax.sample(key(), exponential(), 10**4, start=index - 1)[1:], x[:-1])


@limit(1.01e-4, 0.99e-4, "would accept.*below 0.0001.*'inversion'", x64=True)
def acceptance(rate):
    x = phjax.sample(key(), nearly_erlang(1 / rate - 1), 200, method="hyper_fe")
    assert_law(x, stats.gamma(2))


@limit(2.0**87.5, 2.0**88, r"2\*\*95 times the shortest stay.*merge", "concrete")
@limit(2.0**87.5, 2.0**88, r"NaN: .*2\*\*95 times the shortest stay.*merge", "traced")
def time_scales(ratio, how):
    """Of the two means. The 2**95 counts quarters of the short one, and 46 of the long one."""
    fast = ratio**0.5
    model = phjax.PhaseType([1, 0], [[-fast, fast], [0, -1 / fast]])
    assert_law(draws(model, how), stats.expon(scale=fast))


@limit(2.0**87.5, 2.0**99, r"law \[1\] of the batch: .*2\*\*95 times the shortest stay.*merge")
def time_scales_in_a_batch(ratio):
    """A batch is refused only where a sample itself is out of reach."""
    fast = np.tile([1, ratio**0.5], 1000)
    A = [[[-rate, rate], [0, -1 / rate]] for rate in fast]
    samples = phjax.sample(key(), phjax.PhaseType.batch([1, 0], A))
    assert_law(samples[1::2], stats.expon(scale=fast[1]))


def draws(model, how):
    def draw(model):
        return phjax.sample(key(), model, 10**4)

    return traced(draw, model) if how == "traced" else draw(model)


@limit(800, 1400, "cancel.*float32.*prepare", "concrete")
@limit(800, 1400, "NaN: .*cancel.*float32.*prepare", "traced")
def cancellation_in_float32(terms, how):
    """Terms are measured after the first short step, where these have shrunk to 0.6."""
    assert_law(draws(nearly_erlang(terms / 2), how), stats.gamma(2))


@limit(4e11, 7.5e11, "cancel.*float64.*smaller entries", x64=True)
def cancellation_in_float64(terms):
    assert_law(draws(nearly_erlang(terms / 2), "concrete"), stats.gamma(2))


@limit(0.99e30, 1.01e30, "float32 holds.*time unit", "concrete")
@limit(0.99e30, 1.01e30, "NaN: .*float32 holds.*time unit", "traced")
def fastest_rate(rate, how):
    assert_law(draws(erlang_chain(2, rate), how), stats.gamma(2, scale=1 / rate))


@limit(0.99e30, 1.01e30, "float32 holds.*time unit", "concrete")
@limit(0.99e30, 1.01e30, "NaN: .*float32 holds.*time unit", "traced")
def fastest_rate_of_a_matrix(rate, how):
    model = phjax.PhaseType([1, 0], [[-rate, rate], [0, -rate]])
    assert_law(draws(model, how), stats.gamma(2, scale=1 / rate))


@limit(1.01e-30, 0.99e-30, "float32 holds.*time unit", "concrete")
@limit(1.01e-30, 0.99e-30, "NaN: .*float32 holds.*time unit", "traced")
def slowest_rate(rate, how):
    fastest_rate(rate, how)


@limit(0.99e-5, 1.01e-5, "more than 1; divide it by its sum", x64=True)
def excess_of_a_sum(excess):
    assert_close(phjax.HyperExponential([0.5, 0.5 + excess], [1, 1]).mean(), 1, 1e-12)


@limit(250, 257, "gaps or sharp dips.*exact=True", slow=True, seconds=180, refusal_seconds=60)
def gaps_of_a_table(gaps):
    count = gaps + 1
    rates = 1.5 ** -np.arange(-100.0, count - 100)
    model = phjax.HyperErlang(np.full(count, 1 / count), [500] * count, 500 * rates)
    x = np.asarray(phjax.prepare(model, "table").sample(key(), 10**4), float)
    assert_law(stats.gamma(500).cdf(500 * np.outer(x, rates)).mean(axis=1), stats.uniform())


@limit(1000, 1001, "k must be a whole number from 0 to 1000", "concrete")
@limit(1000, 1001, "k must be a whole number from 0 to 1000", "traced", x64=True, seconds=15)
def order_of_a_moment(k, how):
    """At this rate the last moment is near 1, and those on the way fall to 1e-160."""
    model = phjax.PhaseType([1.0], [[-368.0]])
    found = traced(lambda model: model.moment(k), model) if how == "traced" else model.moment(k)
    assert_close(found, np.exp(special.gammaln(k + 1) - k * np.log(368)), 1e-3)


@limit(0.01, 0.0099, "shape is 0.0099; it must be 0.01 or more", x64=True)
def weibull_shape(shape):
    model = bounded.Weibull(0, 1, 0.005, shape=shape)
    whole, x = stats.weibull_min(shape, scale=float(model.scale)), np.array([1e-100, 1e-3, 0.5])
    assert_close(model.cdf(x), whole.cdf(x) / whole.cdf(1), 1e-9)
    assert_close(whole.expect(lb=0, ub=1) / whole.cdf(1), 0.005, 1e-6)


@limit(0.4999, 0.5001, "mean.*(Gamma|Weibull)", "exponential")
@limit(0.9999, 1.0, "mean.*between", "gamma")
@limit(0.9999, 1.0, "mean.*between", "weibull")
def highest_bounded_mean(mean, family):
    assert_mean(bounded.by_name(family, 0, 1, mean=mean), mean)


@limit(0.6666, 0.6667, "mean.*shape")
def highest_mean_for_a_shape(mean):
    assert_mean(bounded.Weibull(0, 1, mean, shape=2), mean)


def assert_mean(model, mean):
    x = np.asarray(phjax.sample(key(), model, 10**5), float)
    assert abs(x.mean() - mean) < 4.5 * stats.sem(x)
