import jax
import numpy as np
import pytest
from scipy import stats

import phjax
from phjax import reference
from tests.bits import uniforms
from tests.cases import DISTRIBUTIONS, build
from tests.exact import dense_values
from tests.goodness import FALSE_ALARM, binned_p_value

KEY = jax.random.key(4)
CYCLIC3 = DISTRIBUTIONS["cyclic3"]["args"]
ME3 = DISTRIBUTIONS["me3"]["args"]
CHAIN = {"alpha": [0.3, 0.4, 0.2], "rates": [1, 2, 5]}
MIXTURE = {"probs": [0.5, 0.3, 0.1], "orders": [1, 3, 8], "rates": [4, 2, 1]}
BLOCKS = {
    "alpha": [0.3, 0.1, 0.2, 0.1, 0.1, 0.1],
    "orders": [2, 1, 3],
    "rates": [1, 2, 5],
    "feedback": [0.6, 0, 0.3],
}
PROCEDURES = {
    "play": (phjax.PhaseType, CYCLIC3),
    "count": (phjax.PhaseType, CYCLIC3),
    "simple_play": (phjax.Acyclic, CHAIN),
    "simple_count": (phjax.HyperErlang, MIXTURE),
    "monocyclic": (phjax.Monocyclic, BLOCKS),
}


def draws(method, count):
    kind, arguments = PROCEDURES[method]
    return phjax.sample(KEY, kind(**arguments), count, method=method)


def test_play_draw_for_draw(x64):
    sources = uniforms(KEY, 100, [0, *range(2, 1500)])
    expected = [reference.play(iter(u), **CYCLIC3) for u in sources]
    np.testing.assert_allclose(draws("play", 100), expected, rtol=1e-12)


def test_simple_count_draw_for_draw(x64):
    expected = [reference.simple_count(iter(u), **MIXTURE) for u in uniforms(KEY, 100, range(9))]
    np.testing.assert_allclose(draws("simple_count", 100), expected, rtol=1e-11)


def test_simple_play_draw_for_draw(x64):
    # The kernel keeps one slot for each phase, where the reference takes the next uniform.
    sources = uniforms(KEY, 100, range(4))
    starts = np.searchsorted(np.cumsum(CHAIN["alpha"]), sources[:, 0])
    sources = [[u[0], *u[1 + start :]] for u, start in zip(sources, starts, strict=True)]
    expected = [reference.simple_play(iter(u), **CHAIN) for u in sources]
    np.testing.assert_allclose(draws("simple_play", 100), expected, rtol=1e-11)


def test_inversion_draw_for_draw(x64):
    expected = [reference.inversion(iter(1 - u), **ME3) for u in uniforms(KEY, 100, [0])]
    np.testing.assert_allclose(phjax.sample(KEY, build("me3"), 100), expected, rtol=1e-8)


def counted(procedure, count):
    """Draws of a reference procedure, and what each of them spent."""
    rng, x, spent = np.random.default_rng(8), [], []
    for _ in range(count):
        source = reference.CountingSource(rng)
        x.append(procedure(source))
        spent.append([source.steps, source.uniforms, source.logs, source.exps, source.tries])
    return x, np.array(spent)


def assert_mean(spent, expected):
    error = spent.std(0) / len(spent) ** 0.5
    assert (abs(spent.mean(0) - np.array(expected)) <= 4.5 * error + 1e-9).all()


@pytest.mark.parametrize("method", PROCEDURES)
def test_law_and_cost_agree_with_the_reference(method, x64):
    kind, arguments = PROCEDURES[method]
    x, spent = counted(lambda source: getattr(reference, method)(source, **arguments), 4000)
    assert stats.ks_2samp(x, draws(method, 100_000)).pvalue > FALSE_ALARM
    model = kind(**arguments)
    edges = model.mean() * np.array([0.1, 0.3, 0.6, 1, 1.5, 2, 3, 4])
    cdf = [float(dense_values(model.alpha, model.A, edge)[1]) for edge in edges]
    assert binned_p_value(draws(method, 100_000), edges, cdf) > FALSE_ALARM
    cost = phjax.cost(model, method)
    assert_mean(spent[:, :4], cost[:4])
    assert spent[:, 1].max() <= cost.worst_uniforms
    assert spent[:, 2].max() <= cost.worst_logs


@pytest.mark.thorough
@pytest.mark.parametrize(("method", "acceptance"), [("hyper_fe", 0.092303), ("hypo_fe", 0.233421)])
def test_rejection_agrees_with_the_reference(method, acceptance, x64):
    form = getattr(reference, f"to_{method}")(**ME3)
    x, spent = counted(lambda source: getattr(reference, method)(source, *form), 2000)
    ours = phjax.sample(KEY, build("me3"), 20_000, method=method)
    assert stats.ks_2samp(x, ours).pvalue > FALSE_ALARM
    cost = phjax.cost(build("me3"), method)
    assert cost.acceptance == pytest.approx(acceptance, abs=1e-6)
    assert_mean(spent, [*cost[:4], 1 / acceptance])

    # A sample is its first proposal exactly when the first try accepts it.
    sampler = phjax.prepare(build("me3"), method)
    proposer = phjax.Sampler(method, sampler.dtype, sampler._plan._replace(ladders=None), None, 1.0)
    first_try = np.isclose(proposer.sample(KEY, 20_000), ours, rtol=1e-12, atol=0)
    assert stats.binomtest(first_try.sum(), 20_000, acceptance).pvalue > FALSE_ALARM
