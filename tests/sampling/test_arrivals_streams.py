"""What a path depends on, how it behaves under transformations, and what is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify

import phjax
from phjax import MarkovArrivalProcess, RationalArrivalProcess
from tests.cases import build
from tests.processes import BURSTY, RESTLESS, balanced, in_another_basis

KEY = jax.random.key(7)
METHODS = {"play": "marked_map", "inversion": "rap3", "hyper_fe": "rap3", "hypo_fe": "rap3"}
# The intervals at arrivals 0, 1 and 299, and the sum of the marks.
GOLDEN = {
    "play": [0.6891476, 0.218775, 0.8513896, 437],
    "inversion": [0.1226534, 0.1606064, 1.067854, 300],
    "hyper_fe": [0.2174389, 0.09546033, 0.5103175, 300],
    "hypo_fe": [1.007533, 0.09546033, 0.5103175, 300],
}
LENGTH = 300
# A long interval leaves a vector whose density is negative in the tail.
NEGATIVE_TAIL = [[-1, 0], [0, -2]], [[-0.5, 1.5], [1.2, 0.8]]
NEGATIVE_AT_ZERO = [[-1, 0], [0, -2]], [[0.5, 0.5], [5, -3]]
NEGATIVE_MARK = [[-1, 0], [0, -2]], [[0.6, 0.6], [0.5, 0.5]], [[-0.1, -0.1], [0.5, 0.5]]


def path(method, n=LENGTH, **options):
    return phjax.arrivals(KEY, build(METHODS[method]), n, method=method, **options)


@pytest.mark.parametrize("method", METHODS)
def test_golden_values(method):
    intervals, marks, _ = path(method)
    found = [*np.asarray(intervals)[[0, 1, -1]], marks.sum()]
    np.testing.assert_allclose(found, GOLDEN[method], rtol=2e-5)


@pytest.mark.parametrize(
    "method", ["play", "inversion", pytest.param("hypo_fe", marks=pytest.mark.slow)]
)
def test_pieces_equal_the_whole(method):
    # Long enough for blocks far from the end, and for a last one that overlaps.
    count, state, pieces = 480 if method == "play" else 60, None, []
    process = build(METHODS[method])
    for _ in range(count):
        *piece, state = phjax.arrivals(KEY, process, LENGTH, state=state, method=method)
        pieces.append(piece)
    *whole, last = path(method, count * LENGTH)
    for drawn, parts in zip(whole, zip(*pieces, strict=True), strict=True):
        np.testing.assert_array_equal(drawn, np.concatenate(parts))
    jax.tree.map(np.testing.assert_array_equal, state, last)


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["play", "inversion"])
def test_a_path_does_not_depend_on_the_others(method):
    # One by one, and in groups of lanes that overlap.
    few, many = path(method, 20, shape=3), path(method, 20, shape=(2, 531))
    np.testing.assert_allclose(few.intervals[0], path(method).intervals[:20], rtol=1e-4)
    np.testing.assert_allclose(many.intervals[0, :3], few.intervals, rtol=1e-4)
    assert len(np.unique(np.asarray(many.intervals)[..., :2].reshape(-1, 2), axis=0)) == 1062
    np.testing.assert_array_equal(many.marks[0, :3], few.marks)
    np.testing.assert_array_equal(many.state.counter[0, :3], few.state.counter)
    np.testing.assert_allclose(many.state.vector[0, :3], few.state.vector, atol=1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize(("phases", "marks"), [(2, 3), (4, 1), (9, 2)])
def test_paths_side_by_side_are_those_walked_alone(phases, marks, dtype):
    # Most jumps are hidden, so intervals span blocks and the paths end in different ones.
    rates = np.random.default_rng(0).random((1 + marks, phases, phases))
    process = MarkovArrivalProcess(*balanced(20 * rates[0], *rates[1:]))
    alone = phjax.arrivals(KEY, process, 60, shape=8, method="play")
    first = phjax.arrivals(KEY, process, 30, shape=600, method="play")
    second = phjax.arrivals(KEY, process, 30, state=first.state, method="play")
    intervals, marks = (np.hstack([first[part], second[part]])[:8] for part in (0, 1))
    np.testing.assert_allclose(intervals, alone.intervals, rtol=4 * np.finfo(dtype).eps)
    np.testing.assert_array_equal(marks, alone.marks)
    for found, expected in zip(second.state, alone.state, strict=True):
        np.testing.assert_array_equal(found[:8], expected)


@pytest.mark.parametrize("method", ["play", "inversion"])
def test_counts_pass_32_bits(method):
    first = path(method)
    late = path(method, state=first.state._replace(counter=jnp.uint32([0, 2**32 - 100])))
    assert late.state.counter[0] == 1
    assert late.state.counter[1] >= LENGTH - 100
    assert not np.isin(late.intervals, first.intervals).any()


def test_vmap_over_keys():
    process = build("rap3")
    keys = jnp.stack([jax.random.key(0), KEY])
    intervals = jax.jit(jax.vmap(lambda key: phjax.arrivals(key, process, 20).intervals))(keys)
    np.testing.assert_allclose(intervals[1], path("inversion").intervals[:20], rtol=1e-4)


@pytest.mark.thorough
def test_tracing_does_not_change_the_default_method():
    def draw(matrices):
        return phjax.arrivals(KEY, MarkovArrivalProcess(*matrices), LENGTH).intervals

    walked, inverted, invalid = jax.jit(jax.vmap(draw))(np.stack([BURSTY, RESTLESS, -BURSTY]))
    np.testing.assert_allclose(walked, draw(BURSTY), rtol=1e-6)
    np.testing.assert_allclose(inverted, draw(RESTLESS), rtol=1e-3)
    assert np.isnan(invalid).all()


def test_a_repeated_or_continued_call_does_no_work_again(caplog, monkeypatch):
    process = build("rap3")
    state = phjax.arrivals(KEY, process, LENGTH).state
    state = phjax.arrivals(KEY, process, LENGTH, state=state).state
    monkeypatch.setattr("phjax.models._process_forms.Process.chain", None)
    with jax.log_compiles():
        phjax.arrivals(KEY, process, LENGTH)
        phjax.arrivals(KEY, process, LENGTH, state=state)
    assert not caplog.records


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("matrices", "method"),
    [
        (NEGATIVE_TAIL, "inversion"),
        (NEGATIVE_AT_ZERO, "inversion"),
        (NEGATIVE_TAIL, "hypo_fe"),
        (NEGATIVE_MARK, "inversion"),
    ],
)
def test_a_negative_density_on_the_way(matrices, method):
    process = RationalArrivalProcess(*matrices, initial=[0.5, 0.5])
    with pytest.raises(ValueError, match=r"arrival \d+ of this call met a negative density"):
        phjax.arrivals(KEY, process, LENGTH, method=method)


@pytest.mark.parametrize(
    ("matrices", "mean"),
    [
        ([[[-1, 0], [0, -10]], [[0, 1], [10, 0]]], 0.55),
        ([[[-1, 0.5], [0, -3]], [[0.5, 0], [0, 3]]], 1 / 3),
    ],
    ids=["alternating", "with a transient phase"],
)
def test_rounding_fails_no_process_whose_states_are_barely_valid(matrices, mean):
    basis = np.array([[1.3, -0.3], [0.2, 0.8]])
    process = RationalArrivalProcess(*np.float32(np.linalg.solve(basis, matrices @ basis)))
    x = np.asarray(phjax.arrivals(KEY, process, 2000, shape=1024).intervals, float)
    assert x.mean() == pytest.approx(mean, rel=3e-3)  # 4.7 standard errors or more
    assert process.marginal().mean() == pytest.approx(mean, rel=1e-5)


@pytest.mark.parametrize(
    "matrices",
    [
        ([[-1, 0], [0, -10]], [[-1e-3, 1.001], [10, 0]]),
        ([[-1, 0], [0, -10]], [[0, 0.9998], [10, 0]], [[-2e-4, 4e-4], [0, 0]]),
    ],
    ids=["a little", "after a rare mark"],
)
def test_a_process_past_that_edge_still_fails(matrices):
    process = RationalArrivalProcess(*matrices, initial=[0.5, 0.5])
    with pytest.raises(ValueError, match="met a negative density"):
        phjax.arrivals(KEY, process, 2000, shape=1024)


def test_under_jit_a_failed_path_is_nan_from_there_on():
    process = RationalArrivalProcess(*NEGATIVE_AT_ZERO, initial=[0.5, 0.5])
    checked = checkify.checkify(lambda key: phjax.arrivals(key, process, LENGTH))
    error, (intervals, marks, state) = jax.jit(checked)(KEY)
    failed = np.isnan(intervals)
    assert 0 < failed.argmax() == LENGTH - failed.sum()
    np.testing.assert_array_equal(marks, ~failed)
    assert np.isnan(state.vector).all()
    assert "negative density" in error.get()


def test_a_path_fails_at_the_same_arrival_alone_and_among_others():
    # Closed over, the plan is a constant, for which XLA compiles the loops in another way.
    process = RationalArrivalProcess(*NEGATIVE_TAIL, initial=[0.5, 0.5])
    draw = jax.jit(
        lambda key, n: phjax.arrivals(key, process, LENGTH, shape=n)[0], static_argnums=1
    )
    for seed in range(20):
        alone, among = (draw(jax.random.key(seed), shape) for shape in (1, 16))
        assert np.isnan(alone).any()
        np.testing.assert_allclose(alone[0], among[0], rtol=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_kernels_lower_for_accelerators(method):
    process = build(METHODS[method])
    if method.endswith("_fe"):
        draw, arguments = lambda key: phjax.arrivals(key, process, LENGTH, method=method), [KEY]
    else:
        draw, arguments = lambda *a: phjax.arrivals(*a, LENGTH, method=method), [KEY, process]
    exported = jax.export.export(jax.jit(draw), platforms=["cuda", "tpu"])(*arguments)
    assert "callback" not in exported.mlir_module()


def test_no_arrivals():
    intervals, marks, state = path("play", 0)
    assert intervals.shape == marks.shape == (0,)
    np.testing.assert_array_equal(path("play", state=state).intervals, path("play").intervals)


def test_refusals():
    def refused(message, process, n=LENGTH, **options):
        with pytest.raises(ValueError, match=message):
            phjax.arrivals(KEY, process, n, **options)

    process, state = build("marked_map"), path("play").state
    refused("drawn by phjax.sample", process.marginal())
    refused("n must be at least 0", process, -1)
    refused("pass state= back", process, 2**31)
    refused("the methods are play, inversion", process, method="table")
    refused("takes a MarkovArrivalProcess", build("rap3"), method="play")
    refused("state of another process", build("rap3"), state=state)
    refused("leave shape out", process, state=state, shape=4)
    refused("must be the .state", process, state=path("play"))
    refused("steps for one draw.*'inversion'", MarkovArrivalProcess(*RESTLESS), method="play")
    busy = MarkovArrivalProcess(*balanced(1e6 * (1 - np.eye(2)), np.eye(2)))
    refused("limit of one call.*'inversion'", busy, 10**6, method="play")
    stiff = balanced([[0, 1e5, 0], [0, 0, 0.1], [0.1, 0, 0]], np.diag([1e6, 1, 1]))
    refused("use float64", RationalArrivalProcess(*in_another_basis(stiff)))
    lasting = balanced(1e-5 * np.roll(np.eye(3), 1, 1), np.diag([30, 1, 5]))
    refused("use float64", RationalArrivalProcess(*in_another_basis(lasting)))
    with pytest.raises(ValueError, match="needs concrete parameters"):
        jax.jit(lambda p: phjax.arrivals(KEY, p, 3, method="hypo_fe"))(process)
