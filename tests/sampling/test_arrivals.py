"""The laws of the paths. One shape serves throughout, as compiling takes most of the time."""

import runpy
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import special, stats

import phjax
from phjax import MarkovArrivalProcess, RationalArrivalProcess, reference
from phjax._streams import Words
from phjax.methods.arrivals import _inversion as inversion
from phjax.methods.arrivals._fraction import quick_fraction
from phjax.methods.arrivals._race import winner
from phjax.models._lowering import host_form
from phjax.variates._continuous import exponential
from tests.cases import DISTRIBUTIONS, PROCESSES, build
from tests.goodness import FALSE_ALARM, binned_p_value
from tests.processes import BURSTY, RESTLESS, WIDE, balanced, erlang_renewal, in_another_basis

PATHS, LENGTH = 1024, 400
VECTOR_METHODS = ["inversion", "hyper_fe", "hypo_fe"]
EVERY_PAIR = [
    (name, method)
    for name, case in PROCESSES.items()
    for method in ["play"] * (case["kind"] == "MarkovArrivalProcess") + VECTOR_METHODS
]
# Each compiles a kernel that no other test uses.
RARE = {("marked_map", "hyper_fe"), ("marked_map", "hypo_fe"), ("mmpp2", "hypo_fe")}


def draw(process, method=None, seed=0, state=None):
    key = jax.random.key(seed)
    return phjax.arrivals(key, process, LENGTH, shape=(PATHS,), method=method, state=state)


def worst_p_value(drawn, figures):
    """The paths are independent, so the averages along them can be tested as a sample."""
    x, marks = np.asarray(drawn.intervals, float), np.asarray(drawn.marks)
    mean, square = figures["moments"]
    centred = (x - mean) / np.sqrt(square - mean**2)
    errors = [x / mean - 1, x**2 / square - 1]
    for lag, correlation in enumerate(figures["autocorrelation"], 1):
        errors.append(centred[:, lag:] * centred[:, :-lag] - correlation)
    for mark, share in enumerate(figures["mark_probabilities"][1:], 2):
        errors.append((marks == mark) - share)
    return len(errors) * min(stats.ttest_1samp(error.mean(1), 0).pvalue for error in errors)


@pytest.mark.mostly_thorough("mmpp2-play", "rap3-inversion")
@pytest.mark.parametrize(
    ("name", "method"),
    [pytest.param(*pair, marks=[pytest.mark.slow] * (pair in RARE)) for pair in EVERY_PAIR],
)
def test_listed_figures(name, method):
    assert worst_p_value(draw(build(name), method), PROCESSES[name]) > FALSE_ALARM


@pytest.mark.thorough
@pytest.mark.parametrize(("name", "method"), [("marked_map", "play"), ("rap3", "inversion")])
def test_listed_figures_in_float64(name, method, x64):
    drawn = draw(build(name), method)
    assert drawn.intervals.dtype == np.float64
    assert worst_p_value(drawn, PROCESSES[name]) > FALSE_ALARM


def test_slightly_wrong_paths_are_rejected():
    drawn = draw(build("rap3"))
    slower = drawn._replace(intervals=drawn.intervals * 1.015)
    assert worst_p_value(slower, PROCESSES["rap3"]) < FALSE_ALARM
    drawn = draw(build("marked_rap"))
    shuffled = np.random.default_rng(0).permuted(np.asarray(drawn.intervals), axis=1)
    assert worst_p_value(drawn._replace(intervals=shuffled), PROCESSES["marked_rap"]) < FALSE_ALARM


def renewal(name):
    alpha, A = (np.array(DISTRIBUTIONS[name]["args"][part]) for part in ("alpha", "A"))
    return A, np.outer(-A.sum(1), alpha)


AWKWARD = {
    "defective": (MarkovArrivalProcess, erlang_renewal(3)),
    "a billion hidden jumps": (MarkovArrivalProcess, RESTLESS),
    "twelve decades": (MarkovArrivalProcess, WIDE),
    "slow clock": (MarkovArrivalProcess, BURSTY * 1e-15),
    "fast clock": (MarkovArrivalProcess, BURSTY * 1e15),
    "defective with signs": (RationalArrivalProcess, in_another_basis(erlang_renewal(3))),
    "bursty with signs": (RationalArrivalProcess, in_another_basis(BURSTY)),
    "density near zero": (RationalArrivalProcess, renewal("me3")),
    "density touching zero": (RationalArrivalProcess, renewal("me_touching_zero")),
}


def check_law(process, method):
    drawn, host = draw(process, method), host_form(process)
    law = host.marginal()
    levels = np.linspace(0.1, 0.9, 9)
    edges = law.quantile(levels, 1 - levels)
    for column in (0, -1):
        assert binned_p_value(drawn.intervals[:, column], edges, levels) > FALSE_ALARM
    figures = {
        "moments": [law.moment(1), law.moment(2)],
        "autocorrelation": host.autocorrelation(np.arange(1, 3), 2),
        "mark_probabilities": host.mark_probabilities(),
    }
    assert worst_p_value(drawn, figures) > FALSE_ALARM


@pytest.mark.thorough
@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.parametrize(
    "method",
    [None, "inversion", *(pytest.param(m, marks=pytest.mark.slow) for m in VECTOR_METHODS[1:])],
)
def test_awkward_processes(name, method):
    kind, matrices = AWKWARD[name]
    check_law(kind(*matrices), method)


@pytest.mark.parametrize("method", ["play", pytest.param("inversion", marks=pytest.mark.slow)])
def test_many_phases_and_marks(method):
    rates = np.random.default_rng(0).random((11, 10, 10)) ** 6 * np.geomspace(1, 9, 10)[:, None]
    check_law(MarkovArrivalProcess(*balanced(*rates)), method)


@pytest.mark.parametrize(
    ("name", "procedure"), [("marked_map", reference.play_map), ("marked_rap", reference.rap)]
)
def test_against_the_reference(name, procedure):
    def cells(intervals, marks):
        """Counts of (mark, next mark, long or short), at arrivals too far apart to be related."""
        cell = 4 * (marks[:-1] - 1) + 2 * (marks[1:] - 1) + (intervals[1:] > 0.4)
        return np.bincount(cell[::8], minlength=8)

    path = procedure(np.random.default_rng(0), *PROCESSES[name]["matrices"], n=4000)
    ours = [np.ravel(part) for part in draw(build(name))[:2]]
    assert stats.chi2_contingency([cells(*path[:2]), cells(*ours)]).pvalue > FALSE_ALARM


@pytest.mark.parametrize("method", ["play", "inversion"])
def test_a_given_start(method):
    process = MarkovArrivalProcess(
        *balanced(np.zeros((2, 2)), np.diag([1, 100])), initial=[0.2, 0.8]
    )
    slow = (draw(process, method).intervals.mean(1) > 0.1).sum()
    assert stats.binomtest(int(slow), PATHS, 0.2).pvalue > FALSE_ALARM


def test_float32_keeps_a_rare_mark_between_two_common_ones():
    weights = np.float32([[0.5], [1e-15], [0.5]])
    # The middle clock is at 0.5e-15 and at 4e-15; the others need 1.4 times their weight.
    lows = np.uint32([[0, 0], [2**64 * 0.5e-15, 2**64 * 4e-15], [0, 0]])
    highs = np.uint32([[2**31] * 2, [0, 0], [2**31] * 2])
    speeds = 1 / exponential(Words(~highs, ~lows), np.float32)
    np.testing.assert_array_equal(winner(weights, speeds), [1, 0])


def test_float32_inversion_keeps_both_tails():
    process = MarkovArrivalProcess(*erlang_renewal(3))
    plan = inversion.setup(host_form(process), np.dtype(np.float32))
    tails = np.float32([1e-19, 1e-15, 1e-8, 0.3])
    vectors = np.tile(np.float32([[1], [0], [0]]), 8)
    goals = np.append(tails, -tails)
    expected = np.append(stats.gamma(3).ppf(tails.tolist()), stats.gamma(3).isf(tails.tolist()))
    arrive = jax.jit(inversion._arrive)
    # Side by side, and alone, which skips rungs.
    for lanes in [np.arange(8), *np.arange(8)[:, None]]:
        found = arrive(plan, vectors[:, lanes], np.ones(len(lanes)), (goals[lanes], None))[0]
        np.testing.assert_allclose(found, expected[lanes], rtol=1e-5)


@pytest.mark.parametrize(
    "density",
    [
        *((-rate) ** np.arange(13) / special.factorial(np.arange(13)) for rate in (0.1, 0.5, 1)),
        [0, 0, 0, 0, 0, 1, -0.5],
        [1e-6, 0, 1],
        [0.25, -1, 1],
        [0.2501, -1, 1],
    ],
)
def test_the_root_within_a_step_leaves_only_rounding(density, dtype):
    series = (np.pad(density, (0, 13 - len(density))) / np.arange(1, 14)).astype(dtype)
    mass, size = (np.polynomial.Polynomial([0.0, *part]) for part in (series, abs(series)))
    rest = mass(np.append(np.geomspace(1e-3, 1, 1000), np.linspace(0, 1, 3000))).astype(dtype)
    f = np.asarray(jax.jit(quick_fraction)(series[:, None], series.sum(), rest), float)
    assert (abs(mass(f) - rest) <= 12 * np.finfo(dtype).eps * size(f)).all()


@pytest.mark.thorough
def test_the_vector_does_not_drift_over_ten_million_arrivals():
    process, key, state = build("marked_rap"), jax.random.key(1), None
    for _ in range(10):
        intervals, _, state = phjax.arrivals(key, process, 10**6, state=state)
    assert state.vector.sum() == pytest.approx(1, abs=1e-6)
    assert np.mean(intervals, dtype=float) == pytest.approx(5 / 6, rel=0.007)


def test_poisson_queue_against_pollaczek_and_khinchine():
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "bursty_queue.py"))
    service = phjax.HyperExponential([0.8, 0.2], [4.0, 0.5])
    keys, poisson = jax.random.split(jax.random.key(0)), MarkovArrivalProcess(-1.0, 1.0)
    intervals = phjax.arrivals(keys[0], poisson, 20_000, shape=128).intervals
    services = phjax.sample(keys[1], service, intervals.shape)
    waits = example["lindley"](intervals, services)[:, 4000:].mean(1)
    expected = float(service.moment(2) / (2 * (1 - service.mean())))
    waits = np.asarray(waits, float)
    assert stats.ttest_1samp(waits, expected).pvalue > FALSE_ALARM
    assert stats.ttest_1samp(waits, 1.05 * expected).pvalue < FALSE_ALARM
