"""`Truncated`, and the normal law with an infinite bound, against mpmath and SciPy."""

import json
import pickle
from functools import cache

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from click.testing import CliRunner
from scipy import stats

import phjax
from phjax import Truncated, bounded
from phjax.cli import main
from phjax.models._lowering import host_form
from phjax.plot._law import HostLaw
from tests.goodness import FALSE_ALARM

KEY = jax.random.key(0)
INF = np.inf
thorough = pytest.mark.thorough


def erlang_sf(order):
    return lambda x: mpmath.gammainc(order, max(x, 0), regularized=True)


def two_rates_sf(x):
    return mpmath.mpf(1) if x < 0 else mpmath.exp(-x / 1024) / 4 + mpmath.exp(-x) / 2


def wave_sf(x):
    return mpmath.exp(-x) * (1 + mpmath.cos(2 * x) / 4) * 4 / 5


def chain(order):
    return phjax.Acyclic(np.eye(1, order)[0], np.ones(order))


ERLANG, LONG_ERLANG = phjax.HyperErlang([1], [3], [1]), phjax.HyperErlang([1], [50], [1])
TWO_RATES = phjax.PhaseType([0.25, 0.5], np.diag([-1 / 1024, -1]))
WAVE = phjax.MatrixExponential([0.8, 0.1, 0.1], [[-1, 0, 0], [0, -1, 2], [0, -2, -1]])
NORMAL = bounded.Normal(-INF, INF, 0, 1)
# The law, its sf, and the bounds.
CASES = {
    "chain-at-1e-100": (chain(3), erlang_sf(3), 240, INF),
    "erlang-at-1e-100": (ERLANG, erlang_sf(3), 240, 243),
    "atom-kept": (TWO_RATES, two_rates_sf, -INF, 2),
    "atom-removed": (TWO_RATES, two_rates_sf, 0, INF),
    "mixture-with-atom": (phjax.HyperExponential([0.25, 0.5], [1 / 1024, 1]), two_rates_sf, -1, 9),
    "long-chain-at-1e-100": (chain(50), erlang_sf(50), 375, INF),
    "erlang-below-1e-100": (LONG_ERLANG, erlang_sf(50), -INF, 0.1875),
    "chain-between": (chain(3), erlang_sf(3), 1, 2.5),
    "wave": (WAVE, wave_sf, 230, 235),
    "normal-below-1e-100": (NORMAL, lambda x: mpmath.ncdf(-x), -INF, -21.25),
    "exponential-at-1e-100": (bounded.Exponential(0, 1024, 1), lambda x: mpmath.exp(-x), 230, INF),
}
NAMES = [pytest.param(name, marks=[thorough] * (i > 1)) for i, name in enumerate(CASES)]


@cache
def model(name):
    law, _, low, high = CASES[name]
    return Truncated(law, low, high)


def exact(name, x):
    """The cdf and the sf."""
    _, sf, low, high = CASES[name]
    with mpmath.workdps(140):
        first, last = (
            sf(mpmath.mpf(end)) if np.isfinite(end) else int(end < 0) for end in (low, high)
        )
        at = [sf(mpmath.mpf(float(point))) for point in x]
        return np.array(
            [[(first - s) / (first - last), (s - last) / (first - last)] for s in at], float
        ).T


def p_value(name, samples):
    cuts = np.unique(HostLaw(model(name)).ppf([1e-3, *np.arange(1, 20) / 20, 0.999]).astype("f"))
    counts = np.bincount(np.searchsorted(cuts, samples), minlength=len(cuts) + 1)
    return stats.chisquare(counts, np.diff([0, *exact(name, cuts)[0], 1]) * len(samples)).pvalue


@pytest.mark.parametrize("name", CASES)
def test_functions_and_moments(name, x64):
    law, tails = model(name), np.array([1e-5, 1e-2, 0.3])
    atom = float(law.cdf(law.support()[0]))
    levels = np.append(atom + tails * (1 - atom), 1 - tails * (1 - atom))
    x = np.asarray(law.ppf(levels))
    cdf, sf = exact(name, x)
    np.testing.assert_allclose([law.cdf(x), law.sf(x), levels], [cdf, sf, cdf], 1e-7)
    step = abs(x[2] - x[1]) * np.array([-1e-4, 1e-4])
    slope = np.diff(exact(name, x[2] + step)[0]) / np.diff(x[2] + step)
    np.testing.assert_allclose(law.pdf(x[2]), slope, 1e-7)

    start, end = max(law.support()[0], -30), min(law.support()[1], 1e5)
    nodes, weights = np.polynomial.legendre.leggauss(16)

    def integral(left, power):
        edges = np.union1d(
            [left, end], np.clip([*x, *(left + 3.0 ** np.arange(-2, 11))], left, end)
        )
        u = (edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2).ravel()
        u_weights = (np.diff(edges)[:, None] * weights / 2).ravel()
        return u_weights @ ((u - left) ** power * exact(name, np.minimum(u, 700 * 1024))[1])

    excess = integral(float(start), 0)
    np.testing.assert_allclose(law.mean(), start + excess, 1e-9)
    np.testing.assert_allclose(law.var(), 2 * integral(float(start), 1) - excess**2, 1e-7)
    np.testing.assert_allclose(law.stop_loss(x[5]), integral(x[5], 0), 1e-7)


@pytest.mark.mostly_thorough("float32-erlang-at-1e-100")
@pytest.mark.parametrize("method", [None, "table"])
@pytest.mark.parametrize("name", NAMES)
def test_draws(name, method, dtype):
    (*_, low, high), sampler = CASES[name], phjax.prepare(model(name), method)
    samples = np.asarray(sampler.sample(KEY, 10**5))
    assert samples.dtype == dtype and (samples > low).all() and (samples <= high).all()
    assert p_value(name, samples) > FALSE_ALARM
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(sampler)).sample(KEY, 10**5), samples)
    np.testing.assert_array_equal(sampler.sample(KEY, 10**5, start=7)[:-7], samples[7:])


def test_a_slightly_wrong_sampler_is_rejected():
    samples = np.asarray(phjax.prepare(model("chain-at-1e-100")).sample(KEY, 10**5))
    assert p_value("chain-at-1e-100", 240 + 1.03 * (samples - 240)) < FALSE_ALARM


@thorough
@pytest.mark.parametrize("name", list(CASES)[:2])
def test_traced_draws_are_the_same_stream(name):
    drawn = jax.jit(lambda law: phjax.sample(KEY, law, 1000))(model(name))
    np.testing.assert_allclose(drawn, phjax.sample(KEY, model(name), 1000), 1e-5, 1e-5)


@thorough
@pytest.mark.parametrize(
    "kind", [pytest.param(phjax.Acyclic, marks=pytest.mark.slow), phjax.HyperExponential]
)
def test_gradients_in_the_rate_and_in_both_bounds(kind):
    def draws(rate, low, high):
        law = Truncated(kind([1.0], rate), low, high)
        return jnp.append(phjax.sample(KEY, law, 5), law.mean())

    def wanted(rate, low, high):
        width = high - low
        mean = low + 1 / rate - width / jnp.expm1(rate * width)
        return jnp.append(low - jnp.log1p(u * jnp.expm1(-rate * width)) / rate, mean)

    u, at = phjax.sample(KEY, bounded.Uniform(0, 1), 5), (2.0, 115.0, 116.0)
    found = jax.jit(jax.jacrev(draws, (0, 1, 2)))(*at)
    np.testing.assert_allclose(found, jax.jacfwd(wanted, (0, 1, 2))(*at), atol=2e-3)


@pytest.mark.slow
def test_infinite_bounds_have_finite_gradients_and_bad_ones_give_nan():
    def total(rate, low, high):
        laws = Truncated(phjax.Acyclic([1.0], rate), low, high), bounded.Normal(low, high, 0, rate)
        return sum(phjax.sample(KEY, law) + law.logpdf(2.0) for law in laws)

    each = jax.jit(jax.vmap(jax.value_and_grad(total, (0, 1, 2)), (None, 0, 0)))
    values, slopes = each(1.5, np.array([1, -INF, 3]), np.array([INF, 3, 1]))
    assert np.isfinite([values, *slopes])[:, :2].all() and np.isnan(values[2])


@thorough
def test_a_long_chain_that_float32_cannot_age_gives_nan():
    assert np.isnan(jax.jit(lambda law: law.sf(376.0))(model("long-chain-at-1e-100")))


def test_a_table_keeps_the_atom_at_high_and_loses_that_at_low():
    die = bounded.Tabulated([0.25, 0.25, 0.5, 0.5, 0.75, 0.75, 1], [1, 2, 2, 3, 3, 4, 4])
    law = Truncated(die, 1, 3)
    np.testing.assert_array_equal(law.ppf([0, 1e-30, 0.5, 0.51, 1]), [2, 2, 2, 3, 3])
    np.testing.assert_allclose([law.mean(), law.var(), law.stop_loss(2.5)], [2.5, 0.25, 0.25])
    ramp = Truncated(Truncated(bounded.Tabulated([0, 0.5, 1], [0, 1, 3]), 0.5, 9), high=2)
    np.testing.assert_allclose(ramp.cdf([0.5, 1, 1.5, 2]), [0, 0.5, 0.75, 1])


@pytest.mark.thorough
@pytest.mark.parametrize("ends", [(1, INF), (-INF, -30), (-INF, 2), (-INF, INF)], ids=str)
def test_a_normal_law_with_an_infinite_bound(ends, x64):
    law = bounded.Normal(*ends, 0.5, 2, offset=1)
    peer = stats.truncnorm(*(np.array(ends) - 0.5) / 2, 1.5, 2)
    x = peer.ppf([1e-6, 0.3, 0.9, 1 - 1e-6])
    np.testing.assert_allclose(law.ppf([1e-6, 0.3, 0.9, 1 - 1e-6]), x, 1e-9)
    x = np.append(x, [-INF, -200, 200, INF])
    for name in ("logpdf", "logcdf", "logsf"):
        np.testing.assert_allclose(getattr(law, name)(x), getattr(peer, name)(x), 1e-7)
    np.testing.assert_allclose([law.mean(), law.var()], peer.stats(), 1e-7)
    np.testing.assert_array_equal(law.support(), peer.support())
    assert (
        stats.kstest(np.asarray(phjax.prepare(law).sample(KEY, 10**4)), peer.cdf)[1] > FALSE_ALARM
    )


@pytest.mark.parametrize("name", ["atom-kept", "erlang-at-1e-100", "normal-below-1e-100"])
def test_files_and_pickles(name, tmp_path):
    law = model(name)
    phjax.save(law, tmp_path / "law.json")
    for copy in (phjax.load(tmp_path / "law.json"), pickle.loads(pickle.dumps(law))):
        assert repr(copy) == repr(law)
        assert host_form(copy).moment(1) == host_form(law).moment(1)


def test_the_support_in_numpyro():
    constraints = pytest.importorskip("numpyro.distributions.constraints")
    adapt = phjax.adapters.NumPyroDistribution
    assert adapt(model("erlang-at-1e-100")).support == constraints.interval(240, 243)
    assert adapt(model("chain-at-1e-100")).support == constraints.greater_than(240)
    assert adapt(bounded.Normal(-INF, 2, 0, 1)).support == constraints.less_than(2)
    law = model("chain-between")
    np.testing.assert_allclose(adapt(law).log_prob(2.0), law.logpdf(2.0), 1e-6)
    with pytest.raises(ValueError, match=r"atom.*low=0"):
        adapt(model("atom-kept"))


PEAKS = phjax.HyperErlang([0.5, 0.5], [1, 1000], [1, 1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Truncated(ERLANG, 2, 1), "below high"),
        (lambda: Truncated(ERLANG, np.nan), "low is nan"),
        (lambda: Truncated(ERLANG, high=0), "no probability"),
        (lambda: Truncated(TWO_RATES, -2, -1), "no probability"),
        (lambda: Truncated(bounded.Uniform(0, 1), 1), "no probability"),
        (lambda: Truncated(bounded.Gamma(0, 1, 0.3), 2), "no probability"),
        (lambda: Truncated(bounded.Tabulated([0, 1], [0, 1], nearest=True), 0, 0.5), "no probab"),
        (lambda: Truncated(stats.norm(), 0), "continuous distribution of phjax"),
        (lambda: Truncated(phjax.DiscretePhaseType([1], [[0.5]]), 1), "DiscretePhaseType"),
        (lambda: phjax.sample(KEY, Truncated(chain(50), high=0.2)), "float32.*prepare"),
        (lambda: Truncated(PEAKS, 30, 40), "share of.*PhaseType"),
        (lambda: bounded.Normal(INF, INF, 0, 1), "high - low"),
        (lambda: bounded.Normal(0, -INF, 0, 1), "high - low"),
    ],
    ids=lambda value: "call" if callable(value) else None,
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@thorough
def test_a_chain_below_1e_minus_100(x64):
    law = Truncated(chain(50), high=0.1875)
    np.testing.assert_allclose(
        phjax.sample(KEY, law, 100), phjax.sample(KEY, model("erlang-below-1e-100"), 100), 1e-9
    )


@thorough
def test_a_truncated_batch_is_cut_again():
    laws = Truncated.batch(phjax.HyperExponential([1], [1]), [1, 3])
    np.testing.assert_allclose(Truncated(laws, 2).mean(), [3, 4], 1e-6)
    with pytest.raises(ValueError, match="do not broadcast"):
        Truncated.batch(laws, [1, 2, 3])


def test_moments_find_a_narrow_peak_between_two_others(x64):
    probs, rates = np.array([0.5, 0.01, 0.49]), np.array([1000, 100, 10])
    law = Truncated(phjax.HyperErlang(probs, [1000] * 3, rates), 0)
    means = 1000 / rates
    wanted = [probs @ means, probs @ means**2 * 1.001, probs[1:] @ (means[1:] - 2)]
    np.testing.assert_allclose([law.mean(), law.moment(2), law.stop_loss(2)], wanted, 1e-10)


@thorough
def test_the_stop_loss_has_its_slope_on_and_below_the_lower_end():
    def loss(low, d):
        return bounded.Uniform(low, 5).stop_loss(d)

    slopes = jax.jit(jax.grad(loss, (0, 1)))
    np.testing.assert_allclose([slopes(1.0, 0.0), slopes(1.0, 1.0)], [[0.5, -1]] * 2, 1e-5)


@thorough
def test_second_derivatives_in_the_bounds(x64):
    def found(ends):
        law = Truncated(phjax.HyperExponential([1], [1]), *ends)
        return jnp.append(law.moment(2), law.stop_loss(np.array([0, 2])))

    def wanted(ends):
        # Minus the antiderivatives of x**2, x, x - 2 and 1, each times exp(-x).
        def parts(x, above):
            beyond = (above - 1) * jnp.exp(-above)
            return jnp.append(jnp.array([x * x + 2 * x + 2, x + 1, 1]) * jnp.exp(-x), beyond)

        second, first, mass, loss = parts(ends[0], 2.0) - parts(ends[1], ends[1])
        return jnp.array([second, first, loss]) / mass

    hessians = (jax.jit(jax.jacfwd(jax.jacfwd(f)))(np.array([1.0, 3.0])) for f in (found, wanted))
    np.testing.assert_allclose(*hessians, 1e-7)


@thorough
def test_a_batch_of_bounds():
    laws = Truncated.batch(chain(3), [1, 240], [2.5, INF])
    singles = model("chain-between"), model("chain-at-1e-100")
    np.testing.assert_allclose(laws.mean(), [law.mean() for law in singles], 1e-6)
    np.testing.assert_allclose(laws.sf([2, 241]), [singles[0].sf(2), singles[1].sf(241)], 1e-6)
    samples = laws.rvs((50, 2), random_state=0)
    for i, law in enumerate(singles):
        np.testing.assert_allclose(samples[:, i], phjax.sample(KEY, law, 100)[i::2], 1e-6)


@thorough
@pytest.mark.parametrize("name", ["atom-kept", "chain-at-1e-100", "normal-below-1e-100"])
def test_the_commands_and_the_plots(name, tmp_path):
    path, picture = str(tmp_path / "law.json"), str(tmp_path / "check.png")
    phjax.save(model(name), path)
    facts = json.loads(CliRunner().invoke(main, ["describe", "--json", path]).output)
    assert facts["mean"] == pytest.approx(float(model(name).mean()))
    assert facts["atom_at_zero"] == pytest.approx(exact(name, [0])[0, 0] * (name == "atom-kept"))
    for command in (["describe"], ["sample", "-n", "3"], ["check", "-n", "20000", "-o", picture]):
        result = CliRunner().invoke(main, [*command, path], catch_exceptions=False)
        assert result.exit_code == 0, result.output
    histogram = phjax.plot.density(model(name), model(name).rvs(1000, 0)).get_xlim()
    assert histogram[0] < model(name).ppf(0.4) < model(name).ppf(0.95) < histogram[1]
