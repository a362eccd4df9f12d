import runpy
from pathlib import Path

import numpy as np
import pytest

import phjax
from phjax import Acyclic, HyperErlang, HyperExponential, MatrixExponential, Monocyclic, PhaseType
from phjax.models._lowering import host_form
from phjax.transform import _mixing as mixing
from phjax.transform import cheapest, to_monocyclic
from phjax.transform._representation import representation_of
from phjax.transform._structure import recognise
from tests import cases
from tests.transform import laws


@pytest.mark.parametrize("scale", [1, 1e-12, 1e12])
def test_beats_the_paper(scale):
    model = laws.scaled(cases.build("cyclic3"), scale)
    result = cheapest(model)
    assert type(result) is PhaseType
    assert laws.jumps(result) < 1.68
    laws.assert_same_law(result, model)


def test_both_orders_of_the_papers_blocks():
    mixture = mixing.best_mixture(
        representation_of(host_form(to_monocyclic(cases.build("cyclic3")))).blocks
    )
    assert laws.jumps(mixture) == pytest.approx(2.382621, abs=1e-6)


@pytest.mark.parametrize(
    ("model", "kind", "jumps"),
    [
        (cases.build("atom_at_zero"), HyperExponential, 0.6),
        (laws.shuffled(cases.build("hyper_erlang")), HyperErlang, 3),
        (cases.build("coalescent10"), Acyclic, 9),
        (cases.build("slow_absorption"), Acyclic, 2),
        (MatrixExponential([2, -1], [[-1, 0], [0, -2]]), Acyclic, 2),
        (laws.shuffled(laws.cycle(6, 1e-12)), Monocyclic, 6),
    ],
)
def test_the_most_structured_class(model, kind, jumps):
    result = cheapest(model)
    assert type(result) is kind
    assert laws.jumps(result) == pytest.approx(jumps)


def test_a_dense_law_is_almost_one_exponential():
    assert laws.jumps(cheapest(cases.build("dense50"))) < 1.02


def test_a_cycle_that_is_almost_never_left():
    assert laws.jumps(cheapest(laws.shuffled(laws.cycle(4, 1 - 1e-9)))) < 10


def test_a_mixture_keeps_a_rare_slow_branch():
    model = laws.mixed(PhaseType([1, 0], [[-2, 1.9], [1, -3]]), PhaseType([1], [[-1e-7]]), 1e-14)
    result = cheapest(model)
    assert laws.jumps(result) < laws.jumps(model)
    assert laws.precise_sf(result, 1e7) == pytest.approx(1e-14 / np.e, rel=1e-8, abs=0)


def test_past_the_budget_the_input_comes_back():
    model = laws.random_law(0, 140)
    np.testing.assert_allclose(cheapest(model).A, model.A, rtol=1e-14)


@pytest.mark.parametrize(
    "mixture",
    [HyperExponential([0.2, 0.3, 0.4], [0.01, 1, 100]), HyperErlang([0.3, 0.7], [2, 5], [1, 4.1])],
)
def test_recognises_a_mixture_in_disguise(mixture):
    for model in (
        laws.shuffled(mixture),
        to_monocyclic(mixture),
        MatrixExponential(*laws.in_random_basis(mixture)),
    ):
        found = recognise(model)
        assert type(found) is type(mixture)
        order = np.argsort(found.rates)
        assert tuple(np.array(found.orders)[order]) == mixture.orders
        np.testing.assert_allclose(found.rates[order], mixture.rates, rtol=1e-9)
        np.testing.assert_allclose(found.probs[order], mixture.probs, rtol=1e-9)


def test_does_not_recognise_what_is_only_nearly_a_mixture():
    for name in "cyclic3", "stiff", "slow_absorption", "me3":
        assert recognise(cases.build(name)) is None
    assert recognise(laws.mixed(PhaseType([1], [[-1]]), laws.cycle(3, 0.5, 1e-3), 1e-14)) is None
    assert recognise(phjax.bounded.Uniform(0, 1)) is None


def test_the_example_descends_below_the_papers_transform(capsys):
    runpy.run_path(Path(__file__).parents[2] / "examples/similarity_descent.py")["main"]()
    lines = [line for line in capsys.readouterr().out.splitlines() if "barrier" in line]
    assert float(lines[-1].split()[-1]) < 36.72
