import datetime
from fractions import Fraction
from itertools import accumulate

import jax
import mpmath
import numpy as np
import pytest

import phjax
from phjax._streams import Words
from phjax.sampling._clock import HostClock, grid_of
from tests.cases import PROCESSES, build

KEY = jax.random.key(2)
thorough = pytest.mark.thorough


def exact_variance(process, t):
    """Narayana and Neuts' closed form, at 60 digits."""
    with mpmath.workdps(60):
        size, ones = process.size, mpmath.ones(process.size, 1)
        D1 = mpmath.matrix(process.matrices[1:].sum(0).tolist())
        Q = mpmath.matrix(process.matrices.sum(0).tolist())
        Q -= mpmath.diag(Q * ones)
        shares = ones.T * (Q + mpmath.ones(size)) ** -1
        rate, inverse = (shares * D1 * ones)[0], (ones * shares - Q) ** -1
        c, d = shares * D1 * inverse, inverse * D1 * ones
        fading = (c * (mpmath.eye(size) - mpmath.expm(Q * t)) * d)[0]
        return float((rate - 2 * rate**2 + 2 * (c * D1 * ones)[0]) * t - 2 * fading)


@pytest.mark.parametrize("name", PROCESSES)
def test_count_variance_at_every_scale(name, x64):
    process, t = build(name), np.array([1e-12, 1e-3, 1, 30, 1e12, 1e40])
    expected = [exact_variance(process, length) for length in t]
    np.testing.assert_allclose(process.count_var(t), expected, rtol=1e-11)
    assert process.count_var(0) == 0
    assert process.count_mean(datetime.timedelta(minutes=1)) == 60 * process.rate()


@thorough
def test_count_variance_under_jit_and_grad():
    process, t = build("mmpp2"), np.array([1e-3, 30, 1e7], np.float32)
    traced = jax.jit(lambda p, t: p.at_random_time().count_var(t))
    np.testing.assert_allclose(traced(process, t), process.count_var(t), rtol=1e-4)
    assert np.isnan(traced(process, -t)).all()
    slope = (exact_variance(process, 30.001) - exact_variance(process, 29.999)) / 0.002
    np.testing.assert_allclose(jax.grad(process.count_var)(30.0), slope, rtol=1e-4)


@thorough
def test_traced_float32_figures_do_not_depend_on_the_time_unit():
    @jax.jit
    @jax.jacfwd
    def slopes(speed, matrices, t):
        process = phjax.MarkovArrivalProcess(*(speed * matrices))
        return process.count_mean(t), speed * process.count_var(t / speed)

    process = build("marked_map")
    expected = 3 * process.rate(), exact_variance(process, 3)
    for unit in (1e-25, 1, 1e25):
        found = slopes(1.0, process.matrices * unit, 3 / unit)
        np.testing.assert_allclose(found, expected, rtol=1e-4)


@pytest.mark.parametrize("speed", [1.37, 0.11, 7.7])
def test_a_random_start_keeps_the_allowance_for_float32_input(speed):
    # Independent intervals whose density, exp(-x) (1 - cos 2 pi x), touches zero.
    w = 2 * np.pi
    A = np.array([[-1, 0, 0], [0, -1, w], [0, -w, -1]])
    scales = -np.linalg.solve(A, [1, 1, 0])
    alpha, A = (1 + w**-2) * np.array([1, -1, 0]) * scales, speed * A * scales / scales[:, None]
    process = phjax.RationalArrivalProcess(*np.float32([A, np.outer(-A.sum(1), alpha)]))
    mean = -np.linalg.solve(A.T, alpha).sum()
    np.testing.assert_allclose(process.at_random_time().marginal().mean(), mean, rtol=1e-5)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "name", [name if name == "mmpp2" else pytest.param(name, marks=thorough) for name in PROCESSES]
)
def test_counts_have_the_exact_mean_and_variance(name):
    """Each within 4.5 standard errors (a false alarm of 4e-5), which a 1% faster clock is not."""
    process, paths = build(name), 2**18
    found = np.asarray(phjax.counts(KEY, process.at_random_time(), 2.0, 3, shape=paths), float)
    squares = (found - float(process.count_mean(2))) ** 2
    for values, exact in (found, process.count_mean), (squares, process.count_var):
        errors = values.std(0) / paths**0.5
        assert (abs(values.mean(0) - exact(2)) < 4.5 * errors).all()
    assert abs(found.mean() - process.count_mean(2.02)) > 4.5 * found.mean(1).std() / paths**0.5


@pytest.mark.parametrize(
    ("name", "shape"), [("marked_map", ()), pytest.param("rap3", (2, 5), marks=thorough)]
)
def test_times_and_counts_are_those_of_the_intervals(name, shape, dtype):
    process, edges = build(name), 0.7 * np.arange(2001)
    intervals, marks, _ = phjax.arrivals(KEY, process, 4096, shape=shape)
    sums = np.cumsum(np.asarray(intervals), -1, float).reshape(-1, 4096)
    times, kept = phjax.arrival_times(KEY, process, edges[-1])
    np.testing.assert_allclose(times, sums[0][sums[0] < edges[-1]], rtol=1e-6, strict=True)
    np.testing.assert_array_equal(kept, marks.ravel()[: len(times)])
    found = phjax.counts(KEY, process, 0.7, 2000, shape=shape).reshape(-1, 2000)
    np.testing.assert_array_equal(found, [np.histogram(path, edges)[0] for path in sums])


@pytest.mark.parametrize("windows", [3, 2**20, 2**28])
def test_the_float32_clock_finds_the_window_that_fractions_do(windows):
    random, width = np.random.default_rng(0), 0.1
    intervals = np.float32(random.exponential(size=2000) ** 3 * width * windows / 10_000)
    grid, zero = grid_of(np.array(width), windows, np.dtype("float32")), np.zeros(1, np.uint32)
    found = jax.jit(
        lambda g, x: g.window(g.clocks(Words(zero, zero), x[None])[1], windows).T.ravel()
    )
    times = list(accumulate(map(Fraction, intervals.tolist())))
    assert found(grid, intervals).tolist() == [min(t // Fraction(width), windows) for t in times]
    clock = HostClock()
    assert [*clock.times(intervals[:7]), *clock.times(intervals[7:])] == list(map(float, times))


@pytest.mark.slow
def test_the_billionth_arrival_falls_in_its_window():
    process, width, windows = build("mmpp2"), 250.1, 10**6
    found = np.asarray(phjax.counts(KEY, process, width, windows))
    edges, before = np.arange(1, windows + 1) * np.longdouble(width), np.zeros(windows, int)
    clock = np.longdouble(0)
    for chunk in phjax.chunks(KEY, process, size=2**22):
        times = np.cumsum(np.asarray(chunk.intervals), dtype=np.longdouble) + clock
        first, last = np.searchsorted(edges, [clock, times[-1]], "right")
        before[first:last] += np.searchsorted(times, edges[first:last])
        before[last:] += len(times)
        if (clock := times[-1]) >= edges[-1]:
            break
    assert before[-1] > 0.999e9
    np.testing.assert_array_equal(found.cumsum(), before)


@thorough
def test_counts_hold_no_path():
    program = jax.jit(lambda key: phjax.counts(key, build("mmpp2"), 1e6, 100, shape=100))
    assert program.lower(KEY).compile().memory_analysis().temp_size_in_bytes < 2e7


@thorough
def test_counts_under_jit_and_vmap():
    def found(speed, width):
        process = phjax.MarkovArrivalProcess(*(speed * build("marked_map").matrices))
        return phjax.counts(KEY, process, width, 50, method="play")

    speeds, widths = np.array([1.0, 2, -1, 1, 1]), np.array([4.0, 2, 1, -1, 1e15])
    batch = jax.jit(jax.vmap(found))(speeds, widths)
    np.testing.assert_array_equal(batch[:2], [found(1.0, 4.0)] * 2)
    assert (batch[2:] == -1).all()
    with pytest.raises(ValueError, match="counts has no gradient"):
        jax.grad(lambda speed: found(speed, 1.0).mean())(1.0)


@thorough
def test_chunks_of_a_process_join_to_its_path():
    process = build("marked_map")
    pieces = list(phjax.chunks(KEY, process, 512, size=256, start=256))
    whole = phjax.arrivals(KEY, process, 4096)
    for part in (0, 1):
        np.testing.assert_array_equal(np.hstack([p[part] for p in pieces]), whole[part][256:768])


@thorough
def test_float32_paths_with_x64_on(x64):
    wide, narrow = (phjax.arrivals(KEY, build("mmpp2"), 256, dtype=d) for d in (None, "float32"))
    assert narrow.intervals.dtype == narrow.state.vector.dtype == np.float32
    np.testing.assert_allclose(narrow.intervals, wide.intervals, rtol=1e-5)


REFUSED = {
    "until is -1": lambda p: phjax.arrival_times(KEY, p, -1),
    "until is inf": lambda p: phjax.arrival_times(KEY, p, np.inf),
    "about 4.*e.12 arrivals": lambda p: phjax.arrival_times(KEY, p, 1e12),
    "cannot be traced": lambda p: jax.jit(lambda key: phjax.arrival_times(key, p, 1))(KEY),
    "traced by jit": lambda p: jax.jit(lambda: phjax.arrival_times(KEY, p, 1))(),
    "about 4e.40 arrivals": lambda p: phjax.arrival_times(KEY, p, 1e40),
    "steps for these draws": lambda p: phjax.arrival_times(
        KEY, phjax.compose.mmpp([[-1e6, 1e6], [1e6, -1e6]], [1, 2]), 2e5, method="play"
    ),
    "one length of time": lambda p: phjax.counts(KEY, p, [0, 1, 2], 2),
    "width is 0": lambda p: phjax.counts(KEY, p, 0, 5),
    "limit is 1e.11": lambda p: phjax.counts(KEY, p, 1e6, 1000, shape=1000),
    "a count is an int32": lambda p: phjax.counts(KEY, p, 1e9, 2),
    "windows must be": lambda p: phjax.counts(KEY, p, 1, 2.5),
    "compose.renewal": lambda p: phjax.counts(KEY, p.marginal(), 1, 2),
    r"t\[1\] is -2": lambda p: p.count_var([1, -2]),
    "x64 mode is off": lambda p: phjax.arrivals(KEY, p, 1, dtype="float64"),
    "start has a limit": lambda p: phjax.chunks(KEY, p, start=10**12),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_refusal_names_its_cause(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message](build("mmpp2"))
