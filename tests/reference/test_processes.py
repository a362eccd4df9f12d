from functools import partial
from math import log

import numpy as np
import pytest

from phjax import reference
from phjax.reference import CountingSource
from tests.cases import PROCESSES
from tests.reference.draws import has_mean, spent

MARKED_MAP = PROCESSES["marked_map"]["matrices"]
METHODS = ["inversion", "hyper_fe", "hypo_fe"]


def assert_statistics(path, case):
    """Compare means over 50 batches, each long enough to be nearly independent of the next."""
    x = path.intervals
    m1, m2 = case["moments"]
    lagged = (x - m1) * (np.roll(x, 1) - m1) / (m2 - m1**2)
    pairs = [(x, m1), (np.minimum(x, m1), capped_mean(case)), (lagged, case["autocorrelation"][0])]
    if len(case["mark_probabilities"]) > 1:
        pairs.append((path.marks == 1, case["mark_probabilities"][0]))
    for series, mean in pairs:
        assert has_mean(series.reshape(50, -1).mean(axis=1), mean)


def capped_mean(case):
    """E min(X, E X), which tells the shape of the marginal with little noise."""
    values, vectors = np.linalg.eig(case["matrices"][0])
    weights = (case["stationary"] @ vectors) * np.linalg.inv(vectors).sum(axis=1)
    return (weights @ (np.expm1(values * case["moments"][0]) / values)).real


@pytest.mark.parametrize("name", ["mmpp2", "marked_map"])
def test_the_walk_has_the_listed_statistics(name):
    case = PROCESSES[name]
    source = CountingSource(np.random.default_rng(0))
    assert_statistics(reference.play_map(source, *case["matrices"], n=50_000), case)
    assert (source.uniforms, source.logs) == (2 * source.steps + 1, source.steps)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["rap3", "marked_rap", "marked_map"])
def test_rational_paths_have_the_listed_statistics(name, method):
    case = PROCESSES[name]
    n = 1500 if method == "inversion" else 4000
    path = reference.rap(np.random.default_rng(0), *case["matrices"], n=n, method=method)
    assert_statistics(path, case)


@pytest.mark.parametrize("method", METHODS)
def test_the_state_carries_the_correlation(method):
    # Two phases that alternate: short intervals with mark 1, long ones with mark 2.
    matrices = [[-10, 0], [0, -1]], [[0, 10], [0, 0]], [[0, 0], [1, 0]]
    path = reference.rap(np.random.default_rng(0), *matrices, n=400, initial=[1, 0], method=method)
    assert path.marks.tolist() == [1, 2] * 200
    assert has_mean(path.intervals[::2], 0.1)
    assert has_mean(path.intervals[1::2], 1)


@pytest.mark.parametrize("name", PROCESSES)
def test_the_default_start_is_stationary(name):
    case = PROCESSES[name]
    np.testing.assert_allclose(reference.rap([], *case["matrices"], n=0).state, case["stationary"])


def test_a_rational_path_goes_on_from_its_state():
    run = partial(reference.rap, np.random.default_rng(0), *MARKED_MAP)
    first = run(n=5)
    second = run(n=5, initial=first.state)
    whole = reference.rap(np.random.default_rng(0), *MARKED_MAP, n=10)
    np.testing.assert_allclose([*first.intervals, *second.intervals], whole.intervals)
    assert [*first.marks, *second.marks] == whole.marks.tolist()


def test_only_a_marked_process_draws_a_mark():
    for matrices, uniforms in ((PROCESSES["rap3"]["matrices"], 3), (MARKED_MAP, 6)):
        source = CountingSource(np.random.default_rng(0))
        reference.rap(source, *matrices, n=3)
        assert source.uniforms == uniforms


def test_the_walk_chooses_along_the_rows_in_order():
    # Start in phase 1, move to phase 2 unseen, and return with an arrival of mark 2.
    source = CountingSource([0.4, 0.2, 0.5, 0.55, 0.5])
    path = reference.play_map(source, *MARKED_MAP, n=1)
    assert path.intervals == pytest.approx([log(2) / 4 + log(2)])
    assert (path.marks.tolist(), path.state.tolist()) == ([2], [1, 0])
    assert spent(source) == (5, 2, 0, 2, 0)


def test_a_negative_mark_probability_is_reported():
    with pytest.raises(ValueError, match="invalid process: mark 2"):
        reference.rap([0.5], [[-1]], [[1.5]], [[-0.5]], n=1)


@pytest.mark.parametrize("procedure", [reference.rap, reference.play_map])
@pytest.mark.parametrize(
    ("matrices", "options", "message"),
    [
        ((-np.eye(2), np.eye(2)), {}, "not unique"),
        (([[-1]], [[2]]), {}, r"row sum\[0\] is 1"),
        (([[-1]],), {}, "one by one"),
        (([[-1]], np.eye(2)), {}, "1 by 1"),
        (([[0]], [[0]]), {}, "real part"),
        (MARKED_MAP, {"initial": [0.5, 0.2]}, "initial sums to 0.7"),
        (MARKED_MAP, {"n": -1}, "n is -1"),
    ],
)
def test_bad_processes_are_refused(procedure, matrices, options, message):
    with pytest.raises(ValueError, match=message):
        procedure([], *matrices, **{"n": 1, **options})


def test_a_procedure_that_does_not_fit_is_refused():
    with pytest.raises(ValueError, match="rap takes"):
        reference.play_map([], *PROCESSES["marked_rap"]["matrices"], n=1)
    with pytest.raises(ValueError, match=r"initial\[1\] is -1"):
        reference.play_map([], *MARKED_MAP, n=1, initial=[2, -1])
    with pytest.raises(ValueError, match="choose 'inversion'"):
        reference.rap([], *MARKED_MAP, n=1, method="play")
