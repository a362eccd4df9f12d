import jax
import numpy as np
import pytest
from jax.experimental import checkify

import phjax
from tests.cases import build

KEY = jax.random.key(0)


def repairable(ratio):
    return phjax.PhaseType([1, 0], [[-1, 1], [ratio, -ratio - 1]])


@pytest.mark.parametrize("method", ["play", "count"])
def test_too_many_steps_are_refused_at_once(method):
    with pytest.raises(ValueError, match=r"2.09\d*e\+12 steps.*Leave out the method"):
        phjax.sample(KEY, build("slow_absorption"), 10**6, method=method)
    with pytest.raises(ValueError, match="steps for one draw"):
        phjax.sample(KEY, repairable(6e6), method=method)


def test_too_many_traced_steps_give_nan():
    draw = checkify.checkify(lambda model: phjax.sample(KEY, model, 10**6, method="play"))
    error, x = jax.jit(draw)(build("slow_absorption"))
    assert np.isnan(x).all()
    assert "limit of one call" in error.get()


def test_a_walk_of_a_million_steps_keeps_its_short_stays_in_float32():
    single = phjax.sample(KEY, repairable(2.0**19), 2, method="play")
    with jax.enable_x64(True):
        double = phjax.sample(KEY, repairable(2.0**19), 2, method="play")
    np.testing.assert_allclose(single, double, rtol=1e-5)


def test_a_hopeless_acceptance_rate_is_refused():
    rates = 1 + 0.11 * np.arange(12)
    model = phjax.Acyclic(np.eye(12)[0], rates**3)
    assert phjax.cost(model, "hyper_fe").acceptance < 1
    crowded = phjax.Acyclic(np.eye(12)[0], rates**1.1)
    with pytest.raises(ValueError, match=r"would accept .* of its proposals.*'inversion'"):
        phjax.sample(KEY, crowded, method="hyper_fe")


@pytest.mark.thorough
def test_rejection_reports_a_negative_density_that_validation_missed(monkeypatch):
    monkeypatch.setattr("phjax.models._matrix_exponential.SignedLaw.rules", lambda self: iter(()))
    sampler = phjax.prepare(build("negative_density"), "hyper_fe")
    with pytest.raises(ValueError, match=r"negative density at x = 0\.2[0-8]"):
        sampler.sample(KEY, 1000)
    x = jax.jit(lambda key: sampler.sample(key, 1000))(KEY)
    assert np.isnan(x).any()
    assert np.nanmin(x) > 0.287


def test_cancellation_beyond_float32_is_refused_but_the_table_serves():
    gap = 1e-4
    model = phjax.MatrixExponential([1 + 1 / gap, -1 / gap], [[-1, 0], [0, -1 - gap]])
    with pytest.raises(ValueError, match=r"cancel.*phjax\.prepare"):
        phjax.sample(KEY, model)
    assert phjax.prepare(model).sample(KEY, 10**5).mean() == pytest.approx(2, abs=0.02)


def test_time_scales_too_far_apart_are_refused(x64):
    assert phjax.sample(KEY, phjax.PhaseType([1, 0], [[-1e13, 1e13], [0, -1e-13]])) > 1e9
    with pytest.raises(ValueError, match="times the shortest stay"):
        phjax.sample(KEY, phjax.PhaseType([1, 0], [[-1e15, 1e15], [0, -1e-15]]))
