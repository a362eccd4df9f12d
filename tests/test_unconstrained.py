import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from jax.test_util import check_grads

import phjax
from phjax import unconstrained
from phjax.models._distribution import host_chain
from phjax.unconstrained import Free, from_phase_type, to_phase_type
from tests.cases import DISTRIBUTIONS, build

FINITE = st.floats(-40, 40) | st.floats(allow_nan=False, allow_infinity=False)
ERLANG = phjax.HyperErlang([1.0], [3], [2.0])


def mean(free):
    return to_phase_type(free).mean()


def test_the_meaning_of_each_entry():
    model = to_phase_type(Free(np.log([2, 1, 1]), np.log([[1, 2], [3, 4]])))
    np.testing.assert_allclose(model.alpha, [0.5, 0.25], rtol=1e-6)
    np.testing.assert_allclose(model.A, [[-3, 2], [3, -7]], rtol=1e-6)


@pytest.mark.parametrize("x64", [False, True])
@given(
    arrays(float, st.sampled_from([3, 4]), elements=FINITE), arrays(float, (3, 3), elements=FINITE)
)
def test_any_finite_input_gives_a_valid_law(x64, logits, log_rates):
    with jax.enable_x64(x64):
        model = to_phase_type(Free(logits, log_rates))
        assert 0 <= model.mean() < np.inf
        assert len(logits) == 4 or host_chain(model).atom == 0


@pytest.mark.slow
def test_wild_input_gives_finite_draws_under_tracing():
    rng = np.random.default_rng(0)
    scale = np.repeat([1, 10, 30, 1e3, 1e37], 40)[:, None]
    wild = Free(scale * rng.normal(size=(200, 3)), scale[..., None] * rng.normal(size=(200, 3, 3)))
    draws = jax.vmap(lambda free: phjax.sample(jax.random.key(0), to_phase_type(free), 8))
    samples = jax.jit(draws)(wild)
    assert np.all(np.isfinite(samples) & (samples > 0))


@pytest.mark.parametrize(
    "name", ["cyclic3", "cyclic3_nanoseconds", "atom_at_zero", "stiff", "dense50", "rare_branch"]
)
def test_round_trip_keeps_the_law(name, dtype):
    free = from_phase_type(build(name))
    assert all(np.isfinite(part).all() and part.dtype == dtype for part in free)
    assert len(free.logits) == len(free.log_rates) + (name == "atom_at_zero")
    moments = [to_phase_type(free).moment(k) for k in (1, 2, 3)]
    rtol = 1e-4 if dtype == np.float32 else 1e-10
    np.testing.assert_allclose(moments, DISTRIBUTIONS[name]["moments"], rtol=rtol)


def test_a_law_that_is_all_atom():
    assert mean(from_phase_type(phjax.PhaseType([0], [[-1]]))) == pytest.approx(0, abs=1e-20)


def test_zeros_can_be_fixed():
    free = from_phase_type(ERLANG, zero=0)
    slope = jax.jit(jax.grad(mean))(free)
    # Each of the three stages gives 1/2 of the mean, in proportion to 1/rate.
    np.testing.assert_allclose(slope.log_rates, [[0, -0.5, 0], [0, 0, -0.5], [0, 0, -0.5]], 1e-5)
    stepped = to_phase_type(jax.tree.map(jnp.subtract, free, slope))
    np.testing.assert_array_equal(stepped.alpha, [1, 0, 0])
    np.testing.assert_array_equal(stepped.A == 0, ERLANG.A == 0)
    np.testing.assert_array_equal(stepped.A.sum(1)[:2], 0)


def test_zeros_can_be_opened():
    model = to_phase_type(from_phase_type(ERLANG, zero=1e-3))
    np.testing.assert_allclose(model.A[2, :2], 2e-3, rtol=1e-5)


def test_gradient_against_differences(x64):
    rng = np.random.default_rng(1)
    free = Free(rng.normal(size=4), rng.normal(size=(3, 3)))
    check_grads(jax.jit(lambda free: to_phase_type(free).A), (free,), order=1, modes=["rev"])
    check_grads(jax.jit(lambda free: to_phase_type(free).alpha), (free,), order=1, modes=["rev"])


def test_random_start_has_the_mean():
    free = unconstrained.random(jax.random.key(0), 3, mean=250)
    assert mean(free) == pytest.approx(250, rel=1e-5)
    assert free.logits.shape == (3,)
    assert len(np.unique(free.log_rates)) == 9


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: to_phase_type(np.zeros((2, 2))), "must be Free"),
        (lambda: to_phase_type((np.zeros(4), np.zeros((2, 2)))), "n by n"),
        (lambda: to_phase_type(([0, np.nan], np.zeros((2, 2)))), r"logits\[1\] is nan"),
        (lambda: from_phase_type(build("me3")), "not in phase-type form"),
        (lambda: from_phase_type(phjax.PhaseType([1], [[-1e20]])), "time unit"),
        (lambda: from_phase_type(phjax.PhaseType([1, 0], [[-1, 1], [1, -1 - 1e-9]])), "float64"),
        (lambda: from_phase_type(ERLANG, zero=-1), "zero must be"),
        (lambda: unconstrained.random(jax.random.key(0), 0), "size must be"),
        (lambda: unconstrained.random(jax.random.key(0), 2, mean=-1), "mean is -1"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
