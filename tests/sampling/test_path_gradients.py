from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import brentq

import phjax
from tests.cases import build
from tests.processes import BURSTY, RESTLESS, balanced, erlang_renewal

KEY = jax.random.key(3)
thorough = pytest.mark.thorough


def moved_path(matrices, changed, intervals):
    """The intervals of `changed` that have the same conditional survival values, by SciPy."""
    v, w = (np.array(phjax.RationalArrivalProcess(*m).stationary()) for m in (matrices, changed))
    for x in intervals:
        v = v @ expm(matrices[0] * x)
        y = brentq(
            lambda y, v=v, w=w: (w @ expm(changed[0] * y)).sum() - v.sum(), x / 2, 2 * x, xtol=1e-15
        )
        v, w = v @ matrices[1:].sum(0), w @ expm(changed[0] * y) @ changed[1:].sum(0)
        v, w = v / v.sum(), w / w.sum()
        yield y


def dense(size):
    return balanced(*np.random.default_rng(0).random((2, size, size)))


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("matrices", "n"),
    [
        pytest.param(build("marked_map").matrices, 61, id="segments"),
        pytest.param(BURSTY, 9, id="short", marks=thorough),
        pytest.param(erlang_renewal(3), 9, id="erlang", marks=thorough),
        pytest.param(
            balanced([[0, 3e3], [2e3, 0]], np.diag([1, 3])), 9, id="stiff", marks=thorough
        ),
        pytest.param(dense(10), 201, id="ten-phases", marks=thorough),
    ],
)
def test_each_interval_keeps_its_conditional_survival_value(matrices, n, x64):
    direction = balanced(*matrices * np.random.default_rng(1).normal(size=matrices.shape))

    def path(t):
        process = phjax.MarkovArrivalProcess(*(matrices + t * direction))
        return phjax.arrivals(KEY, process, n, method="play").intervals

    x, dx = map(np.asarray, jax.jit(lambda: jax.jvp(path, (0.0,), (1.0,)))())
    up, down = (list(moved_path(matrices, matrices + h * direction, x)) for h in (1e-5, -1e-5))
    np.testing.assert_allclose(dx, np.subtract(up, down) / 2e-5, rtol=1e-4, atol=1e-6)


def tilted(name, t):
    """One row is quicker, and the marks depend more on the phase."""
    process = build(name)
    scale = jnp.ones((len(process.matrices), process.size, 1)).at[-1, 0].add(t)
    matrices = process.matrices * scale
    return type(process)(matrices[0] - jnp.diag(matrices.sum((0, 2))), *matrices[1:])


@thorough
@pytest.mark.parametrize(
    ("name", "precision", "pieces"),
    [
        ("marked_map", "float32", 1),
        ("marked_map", "float64", 2),
        ("mmpp2", "float32", 1),
        ("rap3", "float32", 1),
        ("marked_rap", "float64", 2),
    ],
)
def test_the_gradient_of_a_lag_one_moment_is_unbiased(name, precision, pieces):
    """Within 4.5 standard errors, a false alarm of 1e-5, and those are below 2% of the value."""

    def exact(t):
        process = tilted(name, t)
        law = process.marginal()
        return process.autocorrelation(1) * law.var() + law.mean() ** 2

    def sampled(t):
        state, parts = None, []
        for _ in range(pieces):
            x, _, state = phjax.arrivals(
                KEY, tilted(name, t), 4 // pieces, shape=10**5, state=state
            )
            parts.append(x)
        x = jnp.hstack(parts)
        return (x[:, 1:] * x[:, :-1]).mean(1)

    with jax.enable_x64(precision == "float64"):
        slopes = np.asarray(jax.jit(jax.jacfwd(sampled))(0.0))
        expected = float(exact(1e-2) - exact(-1e-2)) / 2e-2
    error = slopes.std() / len(slopes) ** 0.5
    assert abs(slopes.mean() - expected) < 4.5 * error < 0.09 * abs(expected)


@thorough
def test_a_path_in_pieces_has_the_gradient_of_the_whole(x64):
    """From the phase that Play leaves, this process's gradient would have an infinite variance."""

    def squares(switching, in_pieces):
        D1 = jnp.array([[10 - switching, switching], [0.3, 0.7]])
        process = phjax.MarkovArrivalProcess(np.diag([-10.0, -1]), D1)
        draw = partial(phjax.arrivals, KEY, process, shape=50, method="play")

        def one_more(state, _):
            intervals, _, state = draw(1, state=state)
            return state, intervals

        x = jax.lax.scan(one_more, draw(0).state, length=6)[1] if in_pieces else draw(6).intervals
        return (x**2).sum()

    slope = jax.jit(jax.value_and_grad(squares), static_argnums=1)
    np.testing.assert_allclose(slope(2.0, True), slope(2.0, False), rtol=1e-9)


@thorough
@pytest.mark.parametrize("method", ["inversion", "hyper_fe", "hypo_fe"])
def test_every_method_moves_with_its_start(method, x64):
    """The rejection methods need concrete matrices, so this is the derivative that they have."""
    process = build("rap3")
    state = phjax.arrivals(KEY, process, 0, method=method).state

    def first(vector):
        drawn = phjax.arrivals(KEY, process, 3, state=state._replace(vector=vector), method=method)
        return drawn.intervals[0]

    change = np.array([1.0, -1, 0])
    x, dx = jax.jit(lambda vector: jax.jvp(first, (vector,), (change,)))(state.vector)
    flow = expm(process.matrices[0] * float(x))
    density = state.vector @ flow @ process.matrices[1].sum(1)
    np.testing.assert_allclose(dx, (change @ flow).sum() / density, rtol=1e-9)


@thorough
def test_reverse_mode_and_second_derivatives_follow_a_change_of_speed(x64):
    def length(speed):
        process = phjax.MarkovArrivalProcess(*(speed * build("marked_map").matrices))
        return phjax.arrivals(KEY, process, 100, shape=2).intervals.sum()

    def derivatives(speed):
        return jax.jvp(jax.value_and_grad(length), (speed,), (1.0,))

    (value, slope), (_, bend) = jax.jit(derivatives)(2.0)
    np.testing.assert_allclose([slope, bend], [-value / 2, value / 2], rtol=1e-9)


@thorough
def test_the_memory_of_a_gradient_follows_the_path():
    """A few numbers for each arrival, as the compiler plans them."""

    def length(process):
        return phjax.arrivals(KEY, process, 10**5, shape=100, method="play").intervals.std()

    program = jax.jit(jax.grad(length)).lower(build("mmpp2")).compile()
    assert program.memory_analysis().temp_size_in_bytes < 100 * 10**7


@thorough
def test_a_gradient_that_rounding_would_spoil_is_nan():
    def length(speed):
        return phjax.arrivals(KEY, phjax.MarkovArrivalProcess(*(speed * RESTLESS)), 4)[0].sum()

    value, slope = jax.jit(jax.value_and_grad(length))(1.0)
    assert value > 0
    assert np.isnan(slope)
