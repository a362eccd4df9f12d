"""Each operation against its identity, on random laws and on the textbook's."""

import pickle
from functools import reduce
from itertools import product

import jax
import mpmath
import numpy as np
import pytest
from scipy import stats

import phjax
from phjax import compose
from phjax.models._lowering import host_form
from phjax.plot._law import HostLaw
from tests.goodness import FALSE_ALARM

SEEDS = [*range(8), *(pytest.param(seed, marks=pytest.mark.thorough) for seed in range(8, 32))]
RTOL = 1e-7


def exponential(rate):
    return phjax.HyperExponential([1.0], rate)


def random_law(rng, kind):
    size, mass = rng.integers(1, 4), rng.choice([1, 1, 0.7])
    alpha, rates = mass * rng.dirichlet(np.ones(size)), 10 ** rng.uniform(-2, 2, size)
    moves = 10 ** rng.uniform(-2, 2, (size, size)) * (rng.random((size, size)) < 0.7)
    wave = rng.uniform(0.5, 4)
    return [
        lambda: phjax.PhaseType(alpha, moves - np.diag(moves.sum(1) + rates)),
        lambda: phjax.HyperExponential(alpha, rates),
        lambda: phjax.HyperErlang(alpha[:2], [2, 1][:size], rates[:2]),
        lambda: phjax.Acyclic(alpha, rates),
        lambda: phjax.Coxian(rng.random(size) / 2, rates),
        lambda: phjax.Monocyclic(alpha, [size], rates[:1], [0.5]),
        lambda: phjax.GeneralizedCox([0.3, 0.6], [rates[:1], rates]),
        lambda: phjax.MatrixExponential(
            mass * np.array([0.96, 0.03, 0.01]), [[-1, 0, 0], [0, -2, wave], [0, -wave, -2]]
        ),
    ][kind % 8]()


def random_laws(seed, count):
    rng = np.random.default_rng(seed)
    return [random_law(rng, kind) for kind in [seed, *rng.integers(8, size=count - 1)]]


def points(law):
    """Zero, and quantiles from a cdf of 1e-12 above the atom to an sf of 1e-100."""
    host = HostLaw(law)
    tails = np.array([1 - 1e-12, 0.999, 0.5, 1e-3, 1e-15, 1e-100])
    return np.append(0, host.isf(host.sf([0.0]) * tails))


def transform(law, s):
    alpha, atom, A, exits = host_form(law).chain()
    return np.array([atom + alpha @ np.linalg.solve(z * np.eye(len(A)) - A, exits) for z in s])


def assert_same(found, wanted, rtol=RTOL):
    np.testing.assert_allclose(found, wanted, rtol=rtol, atol=1e-300, equal_nan=False)


S = np.array([1e-3, 0.1, 1, 30, 1e4, 0.5 + 2j])


@pytest.mark.parametrize("seed", SEEDS)
def test_the_transform_of_a_sum_is_the_product(seed):
    laws = random_laws(seed, 3)
    assert_same(transform(compose.sum(*laws), S), np.prod([transform(x, S) for x in laws], 0))


@pytest.mark.parametrize("seed", SEEDS[:4] + SEEDS[7:])
def test_the_tail_of_a_sum_is_the_convolution(seed):
    first, second = map(HostLaw, laws := random_laws(seed, 2))
    total = compose.sum(*laws)
    nodes, weights = np.polynomial.legendre.leggauss(24)
    for x in points(total)[3:]:
        edges = x * np.union1d(np.geomspace(1e-10, 0.5, 60), np.linspace(0, 0.5, 40))
        u = (edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2).ravel()
        w = (np.diff(edges)[:, None] * weights / 2).ravel()
        spread = w @ (first.pdf(u) * second.sf(x - u) + first.pdf(x - u) * second.sf(u))
        wanted = first.sf([x]) + first.cdf([0.0]) * second.sf([x]) + spread
        assert_same(HostLaw(total).sf([x]), wanted)


@pytest.mark.parametrize("seed", SEEDS)
def test_an_order_statistic_counts_the_parts_that_have_ended(seed):
    one, other = random_laws(seed, 2)
    laws = [one, other, one]
    systems = compose.minimum(*laws), compose.order_statistic(2, *laws), compose.maximum(*laws)
    for k, system in enumerate(systems, 1):
        x = points(system)
        tails = [(HostLaw(law).sf(x), HostLaw(law).cdf(x)) for law in laws]
        ways = {
            ended: np.prod([tail[e] for tail, e in zip(tails, ended, strict=True)], 0)
            for ended in product((0, 1), repeat=3)
        }
        assert_same(HostLaw(system).sf(x), sum(p for e, p in ways.items() if sum(e) < k))
        assert_same(HostLaw(system).cdf(x), sum(p for e, p in ways.items() if sum(e) >= k))


@pytest.mark.parametrize("seed", SEEDS)
def test_a_mixture_weighs_its_parts(seed):
    laws = random_laws(seed, 2)
    x = points(mixed := compose.mixture([0.2, 0.7], laws))
    first, second = map(HostLaw, laws)
    assert_same(HostLaw(mixed).sf(x), 0.2 * first.sf(x) + 0.7 * second.sf(x))
    assert_same(HostLaw(mixed).cdf(x), 0.1 + 0.2 * first.cdf(x) + 0.7 * second.cdf(x))


@pytest.mark.parametrize("seed", SEEDS)
def test_scale_residual_and_equilibrium(seed):
    (law,) = random_laws(seed, 1)
    host, x = HostLaw(law), points(law)
    scaled = compose.scale(law, 7.3)
    assert type(scaled) in (type(law), phjax.HyperExponential)
    assert_same(HostLaw(scaled).sf(7.3 * x), host.sf(x))
    assert_same(HostLaw(compose.equilibrium(law)).pdf(x), host.sf(x) / host_form(law).moment(1))
    for t in x:
        assert_same(HostLaw(compose.residual(law, t)).sf(x), host.sf(x + t) / host.sf([t]))


@pytest.mark.parametrize("seed", SEEDS)
def test_a_compound_has_the_generating_function_of_the_transform(seed):
    (law,), rng = random_laws(seed, 1), np.random.default_rng(seed)
    beta, P = rng.dirichlet(np.ones(3))[:2], rng.dirichlet(np.ones(3), 2)[:, :2]
    wanted = [
        1 - beta.sum() + z * beta @ np.linalg.solve(np.eye(2) - z * P, 1 - P.sum(1))
        for z in transform(law, S)
    ]
    assert_same(transform(compose.compound(phjax.DiscretePhaseType(beta, P), law), S), wanted)


@pytest.mark.parametrize("seed", [seed for seed in range(24) if seed % 8 != 7])
def test_a_reward_kills_each_phase_at_its_own_rate(seed):
    (law,), rng = random_laws(seed, 1), np.random.default_rng(seed)
    rates = rng.exponential(size=law.size) * (rng.random(law.size) < 0.7)
    alpha, atom, A, exits = host_form(law).chain()
    wanted = [atom + alpha @ np.linalg.solve(s * np.diag(rates) - A, exits) for s in S]
    assert_same(transform(compose.reward(law, rates), S), wanted)


def test_the_chance_of_ruin():
    claims = compose.mixture([0.5, 0.5], [exponential(3), exponential(7)])
    load = 3 * (0.5 / 3 + 0.5 / 7)
    ladders = phjax.DiscretePhaseType([load], [[load]])
    deficit, u = compose.compound(ladders, compose.equilibrium(claims)), np.array([0, 1, 5, 200])
    assert_same(HostLaw(deficit).sf(u), (24 * np.exp(-u) + np.exp(-6 * u)) / 35, 1e-12)


def test_the_height_and_length_of_the_coalescent(x64):
    lineages = np.arange(10, 1, -1)
    height = compose.sum(*(exponential(n * (n - 1) / 2) for n in lineages))
    length = compose.reward(height, lineages)
    assert_same([height.mean(), height.var()], [1.8, 1.158141849], 1e-9)
    assert_same([length.mean(), length.var()], [5.657936508, 6.159070925], 1e-9)


def test_structure_is_kept():
    erlang, part = phjax.HyperErlang([1], [10**6], [2]), phjax.Coxian([0, 0.5, 0.5], [1, 2, 3])
    assert compose.sum(erlang, erlang, exponential(2)).orders == (2 * 10**6 + 1,)
    either = phjax.HyperErlang([0.25, 0.5], [1, 2], [3, 3])
    assert_same(transform(compose.sum(either, either), S), transform(either, S) ** 2)
    assert compose.sum(either, either).orders == (1, 2, 3, 4)
    chain = compose.sum(exponential(1), either := phjax.Acyclic([0.2, 0.3], [2, 3]))
    assert isinstance(chain, phjax.Acyclic)
    assert_same(transform(chain, S), transform(either, S) / (1 + S))
    assert compose.minimum(*[part] * 20).size == 231
    assert compose.maximum(part, phjax.Coxian([0, 0.5, 0.5], [1, 2, 3])).size == 9
    assert isinstance(compose.mixture([0.5, 0.5], [erlang, erlang]), phjax.HyperErlang)


def test_the_median_of_many_parts_with_atoms():
    median = compose.order_statistic(800, *[phjax.HyperExponential([0.7], [1])] * 1500)
    assert_same(host_form(median).atom, stats.binom(1500, 0.3).sf(799))
    assert_same(host_form(median).start(), stats.binom(1500, 0.3).pmf(np.arange(800)))


@pytest.mark.parametrize(
    ("alpha", "A", "few", "many"),
    [
        ([2.0, -1], [[-1, 0], [0, -2]], 15, [20, 40]),
        (np.float32([2, -1]), [[-1, 0], [0, -2]], 5, [10]),
        ([1.0, 0], [[64, -64], [4290 / 64, -67]], 2, [12, 40]),
    ],
    ids=["at the start", "float32", "later"],
)
def test_signed_parts_are_combined_rightly_or_refused(alpha, A, few, many):
    """Each is the sum of two exponentials, of the rates 1 and 2."""
    part, x = phjax.MatrixExponential(alpha, A), np.array([0.1, 0.5, 2])
    wanted = (2 * np.exp(-x) - np.exp(-2 * x)) ** few
    assert_same(HostLaw(compose.minimum(*[part] * few)).sf(x), wanted)
    for count in many:
        with pytest.raises(ValueError, match=r"signed terms.*draw the parts"):
            compose.minimum(*[part] * count)


def test_remaining_life_of_a_long_chain_and_of_a_stiff_one():
    aged = compose.residual(phjax.HyperErlang([1], [200], [1]), 700)
    wanted = stats.poisson(700).logpmf(np.arange(200)) - stats.poisson(700).logcdf(199)
    assert_same(aged.alpha, np.exp(wanted))
    A = [[-1e9 - 1, 1e9, 1], [1e9, -1e9, 0], [0, 0, -0.75]]
    with mpmath.workdps(80):
        row = mpmath.expm(mpmath.matrix(A) * 400)[0, :]
        wanted = [float(entry / sum(row)) for entry in row]
    assert_same(compose.residual(phjax.PhaseType([1, 0, 0], A), 400).alpha, wanted)
    unentered = phjax.HyperExponential([0, 0.5, 0.5], [1e-3, 1, 1 + 2.0**-20])
    assert_same(compose.residual(unentered, 2.0**20).probs, np.array([0, np.e, 1]) / (1 + np.e))


def test_a_prepared_system_has_the_law_of_its_sorted_parts():
    part, rng = phjax.HyperErlang([0.5, 0.5], [1, 3], [1, 2]), np.random.default_rng(0)
    quick = rng.random((10**5, 3)) < 0.5
    parts = np.where(quick, rng.exponential(size=quick.shape), rng.gamma(3, 0.5, quick.shape))
    sampler = phjax.prepare(compose.order_statistic(2, part, part, part))
    drawn = np.asarray(sampler.sample(jax.random.key(0), 10**5))
    assert sampler.method == "table"
    assert stats.ks_2samp(drawn, np.median(parts, 1)).pvalue > FALSE_ALARM
    assert stats.ks_2samp(1.03 * drawn, np.median(parts, 1)).pvalue < FALSE_ALARM


def part_of(x):
    return phjax.PhaseType([0.5, 0.4 * x], [[-1 - x, x], [1.0, -4.0]])


OPERATIONS = {
    "sum": lambda law, x: compose.sum(law, exponential(2), law),
    "order_statistic": lambda law, x: compose.order_statistic(2, law, exponential(2), law),
    "mixture": lambda law, x: compose.mixture([x / 2, 0.25], [law, exponential(2)]),
    "scale": compose.scale,
    "residual": lambda law, x: compose.residual(law, 3 * x),
    "equilibrium": lambda law, x: compose.equilibrium(law),
    "compound": lambda law, x: compose.compound(phjax.DiscretePhaseType([0.9], [[x / 2]]), law),
    "reward": lambda law, x: compose.reward(law, [0, x]),
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", OPERATIONS)
def test_under_jit_vmap_and_grad(name, dtype):
    def composed(x):
        return OPERATIONS[name](part_of(x), x)

    each = jax.jit(jax.vmap(jax.value_and_grad(lambda x: composed(x).moment(2))))
    values, slopes = each(np.array([1, -1], dtype))
    down, at, up = (host_form(composed(x)).moment(2) for x in (1 - 1e-5, 1, 1 + 1e-5))
    assert_same(
        [values[0], slopes[0]], [at, (up - down) / 2e-5], max(1e-7, 200 * np.finfo(dtype).eps)
    )
    assert np.isnan(values[1])


@pytest.mark.thorough
def test_gradients_reach_an_atom_and_an_age_of_zero():
    def mean(p, t):
        part = phjax.HyperErlang([p], [2], [1.0])
        return compose.minimum(part, part).mean() + compose.residual(part, t).mean()

    assert_same(jax.jit(jax.grad(mean, (0, 1)))(1.0, 0.0), [2.5, -1], 1e-5)


def test_atoms_and_exit_rates_stay_exact_or_a_file_is_refused(tmp_path):
    path, rarely_zero = tmp_path / "law.json", phjax.Coxian([1e-9, 0], [1, 2])
    repaired = phjax.PhaseType([1, 0], [[-1, 1], [2.0**30, -(2.0**30) - 1]])
    retried = compose.compound(phjax.DiscretePhaseType([1], [[1 - 2.0**-40]]), repaired)
    both = compose.maximum(rarely_zero, rarely_zero)
    assert_same(retried.exit_rates, [0, 2.0**-40], 1e-15)
    assert_same(host_form(both).atom, 1e-18, 1e-15)
    for law, lost in ((retried, "exit rate"), (both, "atom at zero of 1e-18")):
        with pytest.raises(ValueError, match=f"{lost}.*pickle"):
            phjax.save(law, path)
        assert not path.exists()
        assert pickle.loads(pickle.dumps(law)).mean() == law.mean()
    for seed in range(8):
        law = reduce(compose.maximum, random_laws(seed, 2))
        phjax.save(law, path)
        assert_same(HostLaw(phjax.load(path)).sf(points(law)), HostLaw(law).sf(points(law)))


ONE, WIDE = exponential(1), phjax.PhaseType(np.eye(1, 50)[0], -np.eye(50))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: compose.sum(), "at least one"),
        (lambda: compose.sum([ONE, ONE]), r"laws\[0\].*list.*Unpack"),
        (lambda: compose.minimum(ONE, phjax.bounded.Uniform(0, 1)), r"laws\[1\].*Uniform"),
        (lambda: compose.order_statistic(0, ONE, ONE), "from 1 to 2; got 0"),
        (lambda: compose.order_statistic(ONE, ONE), "k must be"),
        (lambda: compose.maximum(*[WIDE] * 40), "more than 1e15 phases.*draw the parts"),
        (lambda: compose.sum(*[WIDE] * 41), "2,050 phases.*add the samples"),
        (lambda: compose.mixture([0.6, 0.6], [ONE, ONE]), "probs sums to 1.2"),
        (lambda: compose.mixture([1], [ONE, ONE]), "probs has 1 entries but laws has 2"),
        (lambda: compose.scale(ONE, 0), "factor is 0"),
        (lambda: compose.residual(ONE, -1), "t is -1"),
        (lambda: compose.residual(phjax.Acyclic([0], [1]), 1), "surviving"),
        (lambda: compose.equilibrium(phjax.Acyclic([0], [1])), "mean 0"),
        (lambda: compose.compound(3, ONE), "DiscretePhaseType; got int"),
        (lambda: compose.reward(ONE, [1, 2]), "1 phases but rates has 2"),
        (lambda: compose.reward(WIDE, np.eye(50)), "vector.*MultivariatePhaseType.*vmap"),
        (lambda: compose.reward(ONE, [-1]), r"rates\[0\] is -1"),
        (lambda: compose.reward(random_laws(7, 1)[0], [1, 1, 1]), "MatrixExponential"),
    ],
    ids=lambda value: "call" if callable(value) else None,
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("count", [3, pytest.param(40, marks=pytest.mark.slow)])
def test_batches_broadcast_and_keep_their_digits(count):
    rates = np.linspace(1, 3, count)
    laws = phjax.HyperErlang.batch([1], [2], rates[:, None])
    calls = [
        lambda law, t: compose.sum(law, ONE),
        lambda law, t: compose.maximum(law, ONE, law),
        lambda law, t: compose.reward(law, [0, 2]),
        compose.residual,
        lambda law, t: compose.mixture(np.stack([t / 4, 1 - t / 3], -1), [law, ONE]),
    ]
    for call in calls:
        batch, single = call(laws, rates), call(laws[1], rates[1])
        assert batch.batch_shape == (count,)
        assert_same(host_form(batch[1]).moment(2), host_form(single).moment(2), 1e-12)
    with pytest.raises(ValueError, match="do not broadcast"):
        compose.scale(laws, [1, 2])


@pytest.mark.parametrize("count", [2, pytest.param(40, marks=pytest.mark.thorough)])
def test_a_refusal_in_a_batch_names_the_law_and_the_cause(count):
    laws = phjax.HyperExponential.batch(np.linspace(1, 0, count)[:, None], [1])
    with pytest.raises(ValueError, match=rf"^law \[{count - 1}\] of the batch: law has the mean 0"):
        compose.equilibrium(laws)


@pytest.mark.thorough
def test_a_batch_of_no_laws():
    def means(factors):
        return compose.scale(ONE, factors).mean()

    assert means(np.ones(0)).shape == jax.jit(means)(np.ones(0)).shape == (0,)


@pytest.mark.thorough
def test_a_traced_batch():
    means = jax.jit(lambda factors: compose.scale(ONE, factors).mean())(np.array([2.0, -1.0]))
    np.testing.assert_array_equal(means, [2, np.nan])
