"""Samples of discrete and multivariate laws: their laws, their streams and their limits."""

import json
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from scipy import stats

import phjax
from phjax import DiscretePhaseType, MultivariatePhaseType, reference
from phjax._streams import Words
from phjax._xla import log_in_vectors
from phjax.methods import _alias
from phjax.variates._aliases import aliases, draw_alias
from tests.coalescent import block_counting
from tests.goodness import FALSE_ALARM, binned_p_value, law_p_value

KEY, MANY = jax.random.key(17), 200_000
ALPHA, P = np.array([0.5, 0.3, 0.1]), np.array([[0.2, 0.5, 0.1], [0, 0.3, 0.7], [0.6, 0, 0.3]])
A, REWARDS = (
    np.array([[-3.0, 1, 1], [2, -4, 2], [0.5, 1, -2]]),
    np.array([[1.0, 0], [2, 3], [0, 1]]),
)
COUNTS, VECTORS = DiscretePhaseType(ALPHA, P), MultivariatePhaseType(ALPHA, A, REWARDS)
# Three times a geometric count of mean 2**28, so 805 million on average.
LONG = DiscretePhaseType([1, 0, 0], [[0, 1, 0], [0, 0, 1], [1 - 2.0**-28, 0, 0]])
MODELS = {"bisection": COUNTS, "alias": COUNTS, "reward_play": VECTORS}
# Released streams: a change of these values breaks the programs of users.
GOLDEN = json.loads(Path(__file__).with_name("golden_counts_and_rewards.json").read_text())
thorough = pytest.mark.thorough


def counts_p_value(samples, P=P):
    steps = np.arange(60)
    cdf = [1 - (ALPHA @ np.linalg.matrix_power(P, n)).sum() for n in steps]
    return binned_p_value(samples, steps, cdf)


def assert_moments(samples, law):
    """Means and covariances within five standard errors."""
    centred = np.asarray(samples, float) - np.asarray(law.mean())
    for terms, expected in (centred, 0), (centred[:, :, None] * centred[:, None], law.cov()):
        assert (abs(terms.mean(0) - expected) < 5 * terms.std(0) / len(terms) ** 0.5).all()


@pytest.mark.parametrize("method", ["bisection", "alias"])
def test_counts_have_their_law(method):
    samples = phjax.sample(KEY, COUNTS, MANY, method=method)
    assert samples.dtype == np.int32
    assert counts_p_value(samples) > FALSE_ALARM > counts_p_value(samples, 0.997 * P)


@pytest.mark.parametrize("method", ["bisection", pytest.param("alias", marks=thorough)])
def test_counts_past_32_bits_keep_every_digit_with_x64_off(method):
    samples = phjax.sample(KEY, LONG, MANY, method=method)
    assert type(samples) is np.ndarray and samples.dtype == np.int64
    assert samples.max() > 2**32 and not (samples % 3).any()
    assert law_p_value(samples // 3, stats.geom(2.0**-28)) > FALSE_ALARM
    for shift in (0, 8, 16):
        assert stats.chisquare(np.bincount((samples // 3 >> shift) % 64)).pvalue > FALSE_ALARM
    assert samples[:8].tolist() == GOLDEN[f"long {method}"]


def test_counts_past_32_bits_are_refused_where_jax_would_cut_them():
    with pytest.raises(ValueError, match="jax_enable_x64"):
        jax.jit(lambda: phjax.sample(KEY, LONG, MANY))()
    with pytest.raises(ValueError, match="too many for int32"):
        phjax.sample(KEY, LONG, dtype=np.int32)
    with pytest.raises(ValueError, match="int32 or int64"):
        phjax.sample(KEY, COUNTS, dtype=np.float32)


@thorough
def test_a_traced_law_that_is_invalid_or_too_long_gives_minus_one():
    draw = jax.jit(checkify.checkify(lambda law: phjax.sample(KEY, law, 8)))
    for law, message in (LONG, "int32"), (jax.tree.map(np.negative, COUNTS), "negative"):
        error, samples = draw(law)
        assert message in error.get() and (samples == -1).all()


@thorough
def test_many_small_tables_give_the_law_of_one(monkeypatch):
    monkeypatch.setattr(_alias, "_TABLE_BITS", 6)
    law = DiscretePhaseType(ALPHA, P)
    assert phjax.cost(law, "alias").uniforms == 3
    assert counts_p_value(phjax.sample(KEY, law, MANY, method="alias")) > FALSE_ALARM


@thorough
@pytest.mark.parametrize("method", ["bisection", "alias"])
def test_a_long_chain_and_constants(method):
    chain = DiscretePhaseType(np.eye(70)[0], 0.25 * np.eye(70) + 0.75 * np.eye(70, k=1))
    samples = phjax.sample(KEY, chain, 20_000, method=method)
    assert law_p_value(samples, stats.nbinom(70, 0.75, loc=70)) > FALSE_ALARM
    for constant in (0, 1):
        law = DiscretePhaseType([constant], [[0]])
        assert (phjax.sample(KEY, law, 8, method=method) == constant).all()


def test_an_alias_table_holds_every_weight():
    weights = np.random.default_rng(0).random((3, 64)) ** 8 * (np.arange(64) % 3 > 0)
    weights[0, 0], weights[2] = 1e-15, 1
    table = aliases(weights)
    for row, high, low in zip(weights, *table, strict=True):
        found = [0] * 64
        for bucket in range(64):
            alias, kept = divmod(int(high[bucket]) << 32 | int(low[bucket]), 2**58)
            found[bucket] += kept
            found[alias] += 2**58 - kept
        np.testing.assert_allclose([n / 2**64 for n in found], row / row.sum(), 1e-10, 2.0**-62)


@pytest.mark.parametrize("bits", [6, 18])
def test_the_last_bit_of_a_threshold_decides(bits):
    table = aliases(np.random.default_rng(0).random((1, 2**bits)))
    high, low = (word[0, :32] for word in table)
    buckets, rest = np.arange(32, dtype=np.uint32), 32 - bits
    leading = np.tile(buckets << rest | high & 2**rest - 1, 2)
    drawn = jax.jit(draw_alias)(table, Words(leading, np.append(low - 1, low)), 0)
    assert low.all()
    np.testing.assert_array_equal(drawn, np.append(buckets, high >> rest))


def test_the_logarithm_of_a_stay_keeps_every_digit(x64):
    tails = np.geomspace(2.0**-65, 0.5, 10_000)
    u = np.concatenate([tails, 1 - tails, np.linspace(0.3, 1, 10_000), [np.sqrt(0.5)]])
    np.testing.assert_allclose(jax.jit(log_in_vectors)(u), np.log(u), 3 * np.finfo(float).eps)


def test_rewards_have_their_moments():
    samples = phjax.sample(KEY, VECTORS, MANY)
    assert_moments(samples, VECTORS)
    with pytest.raises(AssertionError):
        assert_moments(1.02 * samples, VECTORS)


@thorough
def test_rewards_take_the_walk_of_play():
    times = phjax.sample(KEY, MultivariatePhaseType(ALPHA, A, [[1, 0], [0, 1], [1, 0]]), MANY)
    played = phjax.sample(KEY, phjax.PhaseType(ALPHA, A), 8, method="play")
    np.testing.assert_allclose(times[:8].sum(1), played, rtol=1e-5)


@thorough
def test_the_site_frequency_spectrum_is_2_over_i_in_the_draws():
    law = MultivariatePhaseType(*block_counting(20))
    samples = np.asarray(phjax.sample(KEY, law, 50_000), float)
    assert (abs(samples.mean(0) - 2 / np.arange(1, 20)) < 5 * stats.sem(samples)).all()
    assert_moments(samples, law)


def test_the_references_have_the_same_laws():
    source = np.random.default_rng(0).random
    counts = [reference.discrete_play(source, ALPHA, P) for _ in range(3000)]
    assert counts_p_value(counts) > FALSE_ALARM
    assert_moments([reference.reward_play(source, ALPHA, A, REWARDS) for _ in range(3000)], VECTORS)


@pytest.mark.parametrize("precision", ["float32", pytest.param("float64", marks=thorough)])
@pytest.mark.parametrize("method", MODELS)
def test_the_stream_is_pinned_and_continues_across_2_to_the_32(method, precision):
    with jax.enable_x64(precision == "float64"):
        sampler = pickle.loads(pickle.dumps(phjax.prepare(MODELS[method], method)))
        for start, values in GOLDEN[method].items():
            np.testing.assert_allclose(sampler.sample(KEY, 8, start=int(start)), values, rtol=2e-5)
        across = sampler.sample(KEY, 8, start=2**32 - 4)
        np.testing.assert_array_equal(across[4:], sampler.sample(KEY, 8, start=2**32)[:4])


@pytest.mark.parametrize("method", MODELS)
def test_shapes_chunks_and_draws_give_one_stream(method):
    sampler = phjax.prepare(MODELS[method], method)
    many = np.asarray(sampler.sample(KEY, MANY))
    chunks = phjax.chunks(KEY, sampler, 16, size=8, start=MANY - 16)
    np.testing.assert_allclose(np.concatenate(list(chunks)), many[-16:], rtol=1e-6)
    draws = phjax.adapters.Draws(KEY, MODELS[method], method=method, buffer=8)
    np.testing.assert_allclose([draws() for _ in range(9)], many[:9], rtol=1e-6)
    if method != "alias":
        np.testing.assert_allclose(MODELS[method].rvs(8, random_state=17), many[:8], rtol=1e-6)
    assert type(draws()) is type(many[0].tolist())
    assert sampler.sample(KEY, (2, 0)).shape == (2, 0, *many.shape[1:])


@thorough
@pytest.mark.parametrize("law", [COUNTS, VECTORS], ids=["counts", "vectors"])
def test_tracing_and_batches_keep_the_stream(law):
    expected = np.asarray(phjax.sample(KEY, law, (500, 2)))
    traced = jax.jit(lambda law: phjax.sample(KEY, law, (500, 2)))
    np.testing.assert_allclose(traced(law), expected, rtol=1e-5)
    twice = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), law)
    np.testing.assert_allclose(phjax.sample(KEY, twice, 500), expected, rtol=1e-5)
    text = jax.export.export(traced, platforms=["cuda", "tpu"])(law).mlir_module()
    assert "callback" not in text and "xf64" not in text


@pytest.mark.parametrize(
    ("law", "instead"), [(COUNTS, "logpmf"), (VECTORS, "marginal")], ids=["counts", "vectors"]
)
def test_a_gradient_through_samples_is_refused(law, instead):
    def total(law):
        return phjax.sample(KEY, law, 8).astype(float).sum()

    for function in (total, jax.jit(total)):
        with pytest.raises(ValueError, match=f"no gradient.*{instead}"):
            jax.eval_shape(jax.grad(function), law)
    jax.eval_shape(jax.grad(lambda law: total(jax.lax.stop_gradient(law))), law)


def test_each_kind_has_its_own_methods_and_costs():
    assert phjax.prepare(COUNTS).method == "alias" and phjax.prepare(COUNTS).exact
    assert phjax.cost(COUNTS, "alias").uniforms == 1
    assert phjax.cost(COUNTS, None).uniforms == 1 + jnp.ceil(jnp.log2(COUNTS.isf(2.0**-66)))
    assert phjax.cost(VECTORS, None) == phjax.cost(phjax.PhaseType(ALPHA, A), "play")
    for law, method in (COUNTS, "table"), (VECTORS, "play"), (VECTORS.marginal(0), "alias"):
        with pytest.raises(ValueError, match=f"does not take a {type(law).__name__}; the methods"):
            phjax.prepare(law, method)
