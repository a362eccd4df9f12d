"""A million samples of every known law, by each method that takes it."""

import jax
import numpy as np
import pytest

import phjax
from tests.cases import DISTRIBUTIONS, build
from tests.goodness import FALSE_ALARM, case_p_value

KEY = jax.random.key(11)
COUNT = 1_000_000
NAMED = ["play", "count", "simple_count", "simple_play", "monocyclic", "inversion"]
QUICK = [
    ("cyclic3", "play"),
    ("cyclic3", "count"),
    ("cyclic3", "monocyclic"),
    ("atom_at_zero", "play"),
    ("atom_at_zero", "count"),
    ("atom_at_zero", "simple_play"),
    ("atom_at_zero", "hypo_fe"),
    ("dense8", "play"),
    ("repeated_complex", "hyper_fe"),
    ("hyperexp2", "simple_count"),
    ("coalescent10", "simple_play"),
    ("rare_branch", "inversion"),
    ("me3", "hyper_fe"),
    ("me3", "hypo_fe"),
]


def check(x, name, dtype):
    assert x.dtype == dtype
    assert x.min() >= 0
    assert case_p_value(x, DISTRIBUTIONS[name]) > FALSE_ALARM
    if name == "atom_at_zero":
        assert abs((x == 0).mean() - 0.4) < 0.0022
    # The same samples, 2% too long, must fail.
    assert case_p_value(x * 1.02, DISTRIBUTIONS[name]) < FALSE_ALARM


@pytest.mark.mostly_thorough("float32-cyclic3")
@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_sample_and_prepare(name, dtype):
    model = build(name)
    check(np.asarray(phjax.sample(KEY, model, COUNT)), name, dtype)
    for exact in (False, True):
        sampler = phjax.prepare(model, exact=exact)
        assert sampler.exact or not exact
        check(np.asarray(sampler.sample(KEY, COUNT)), name, dtype)


@pytest.mark.mostly_thorough("float32-cyclic3-count", "float32-cyclic3-monocyclic")
@pytest.mark.parametrize(("name", "method"), QUICK)
def test_named_methods(name, method, dtype):
    check(np.asarray(phjax.sample(KEY, build(name), COUNT, method=method)), name, dtype)


@pytest.mark.slow
@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_every_named_method_that_takes_the_law(name, dtype):
    for method in NAMED:
        try:
            x = phjax.sample(KEY, build(name), COUNT, method=method)
        except ValueError as refusal:
            assert f"method '{method}'" in str(refusal)
        else:
            check(np.asarray(x), name, dtype)


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, "table"])
def test_a_branch_of_probability_1e_8_shows_in_float32(method):
    sampler = phjax.prepare(build("rare_branch"), method)
    hits = sum(int((x > 100).sum()) for x in phjax.chunks(KEY, sampler, 2 * 10**9))
    # Poisson with mean 20: outside these bounds with probability 1e-5.
    assert 4 <= hits <= 42


@pytest.mark.thorough
def test_count_on_many_phases():
    x = phjax.sample(KEY, build("dense50"), 50_000, method="count")
    assert case_p_value(x, DISTRIBUTIONS["dense50"]) > FALSE_ALARM
