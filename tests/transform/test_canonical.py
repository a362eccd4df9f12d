import decimal

import numpy as np
import pytest

from phjax import Acyclic, Coxian, HyperErlang, MatrixExponential, PhaseType
from phjax.transform import ConversionError, to_acyclic, to_hyper_fe, to_monocyclic
from tests import cases
from tests.transform import laws
from tests.transform.laws import assert_same_law


def dipping(depth):
    """The density exp(-x) ((x - 1)**2 + depth), normalised."""
    alpha = np.array([2, -2, 1 + depth]) / (1 + depth)
    return MatrixExponential(alpha, np.eye(3, k=1) - np.eye(3))


@pytest.mark.parametrize("scale", [1, 1e-12, 1e12])
def test_the_papers_monocyclic_form(scale):
    result = to_monocyclic(laws.scaled(cases.build("cyclic3"), scale))
    assert result.orders == (1, 3)
    np.testing.assert_allclose(result.alpha, [0.944558, 0.013656, 0.003824, 0.037962], atol=1e-6)
    np.testing.assert_allclose(result.feedback, [0, 0.0129662], atol=1e-7)
    slow, fast = 0.0353682, 2.66883
    G = [[-slow, slow, 0, 0], [0, -fast, fast, 0], [0, 0, -fast, fast], [0, 0.034605, 0, -fast]]
    np.testing.assert_allclose(result.A / scale, G, rtol=2e-5)
    assert laws.jumps(result) == pytest.approx(3.904220, abs=1e-6)
    # One logarithm for the plain phase, and three for the block with feedback.
    assert result.alpha @ [4, 3, 3, 3] == pytest.approx(3.944558, abs=1e-6)


@pytest.mark.thorough
def test_all_of_200_dense_laws_convert():
    for seed in range(200):
        model = laws.random_law(seed, 8)
        assert_same_law(to_monocyclic(model), model)


def test_me3_needs_larger_blocks_and_a_tail():
    model = cases.build("me3")
    result = to_monocyclic(model)
    assert 4 < result.size <= 43
    assert result.feedback[-1] == 0
    assert_same_law(result, model)


def test_the_tail_goes_in_front_of_a_stiff_phase():
    me3 = cases.build("me3")
    A = np.block([[me3.A, np.zeros((3, 1))], [np.zeros(3), -1e9]])
    model = MatrixExponential(np.append(me3.alpha / 2, 0.5), A)
    result = to_monocyclic(model)
    assert result.size < 50
    np.testing.assert_allclose(laws.moments(result), laws.moments(me3) / 2, rtol=1e-8)


def test_a_known_cf1_form():
    result = to_acyclic(cases.build("hyperexp2"))
    np.testing.assert_array_equal(result.rates, [0.1, 10])
    np.testing.assert_allclose(result.alpha, [0.099, 0.901], rtol=1e-15)


@pytest.mark.parametrize("size", [2, 7, 40, 150])
def test_triangular_input_in_any_order(size):
    model = laws.random_law(size, size, density=0.5, acyclic=True)
    result = to_acyclic(model)
    np.testing.assert_allclose(result.rates, np.sort(-np.diag(model.A)), rtol=1e-14)
    assert_same_law(result, model, rtol=1e-11)


def test_real_eigenvalues_behind_cycles():
    model = PhaseType([1, 0, 0], [[-2, 1, 0], [1, -3, 2], [0, 1, -4]])
    result = to_acyclic(model)
    np.testing.assert_allclose(result.rates, np.sort(-np.linalg.eigvals(model.A)))
    assert_same_law(result, model)


def test_real_eigenvalues_that_need_a_tail():
    result = to_acyclic(dipping(0.1))
    assert result.size > 3
    assert (np.diff(result.rates) >= 0).all()
    assert_same_law(result, dipping(0.1))


def test_complex_eigenvalues_that_cancel():
    moves = np.roll(np.diag([1.1, 2.3, 0.7, 1.9]), 1, axis=1)
    model = PhaseType([0.1, 0.2, 0.3, 0.4], moves - np.diag(moves.sum(1) + 0.7))
    np.testing.assert_allclose(to_acyclic(model).rates, [0.7])


def test_redundant_and_unreachable_phases_go():
    model = cases.build("cyclic3")
    padded = laws.mixed(laws.mixed(model, model, 0.3), laws.cycle(9, 0.5, 1e-3), 0)
    np.testing.assert_allclose(to_monocyclic(laws.shuffled(padded)).A, to_monocyclic(model).A)


@pytest.mark.parametrize("order", [3, 4, 20])
def test_a_shuffled_cycle_is_found_again(order):
    result = to_monocyclic(laws.shuffled(laws.cycle(order, 0.6, 1.3)))
    assert result.orders == (order,)
    np.testing.assert_allclose([*result.rates, *result.feedback], [1.3, 0.6])


def test_repeated_and_clustered_eigenvalues():
    one = cases.build("cyclic3")
    for model in (
        laws.summed(laws.summed(one, one), one),
        laws.summed(one, laws.scaled(one, 1 + 1e-9)),
        laws.summed(HyperErlang([1], [30], [2]), one),
        MatrixExponential(*laws.in_random_basis(cases.build("repeated_complex"))),
    ):
        assert_same_law(to_monocyclic(model), model)


def test_a_rare_slow_cycle_keeps_its_tail():
    model = laws.mixed(laws.cycle(3, 0.5), laws.scaled(cases.build("cyclic3"), 1e-6), 1e-14)
    wanted = laws.precise_sf(model, 5e7)
    assert 1e-15 < wanted < 1e-14
    assert laws.precise_sf(to_monocyclic(model), 5e7) == pytest.approx(wanted, rel=1e-8, abs=0)


def test_a_stiff_pair_of_cycles():
    model = laws.summed(laws.scaled(cases.build("cyclic3"), 2.0**30), laws.cycle(4, 0.25))
    wanted = laws.precise_sf(model, 80)
    assert laws.precise_sf(to_monocyclic(model), 80) == pytest.approx(wanted, rel=1e-8, abs=0)


def test_a_coxian_with_an_atom_and_a_dead_stage():
    model = Coxian([0.1, 0.2, 1, 0.3], [3, 1, 2, 5])
    result = to_acyclic(model)
    np.testing.assert_array_equal(result.rates, [1, 3])
    assert_same_law(result, model)


def test_float32_input_gains_no_atom():
    exact = cases.build("cyclic3")
    signed = laws.in_random_basis(exact)
    for kind, arrays in (PhaseType, (exact.alpha, exact.A)), (MatrixExponential, signed):
        result = to_monocyclic(kind(*map(np.float32, arrays)))
        assert result.alpha.sum() == pytest.approx(1, abs=1e-15)
        assert_same_law(result, exact, rtol=1e-4)


def test_the_callers_decimal_context_plays_no_part():
    model = laws.random_law(1000, 5)
    with decimal.localcontext(decimal.Context(prec=3, traps=list(decimal.Context().traps))):
        results = to_monocyclic(model), to_hyper_fe(model)
    for result in results:
        assert_same_law(result, model)


@pytest.mark.parametrize(
    ("convert", "model", "message"),
    [
        (to_acyclic, cases.build("cyclic3"), "impossible.*complex eigenvalue.*to_monocyclic"),
        (to_monocyclic, cases.build("me_touching_zero"), "impossible.*not phase-type"),
        (to_monocyclic, dipping(0), "impossible.*touches zero near x = (1|0.9999)"),
        (to_monocyclic, dipping(1e-4), "too large.*within 1024 phases"),
        (to_monocyclic, laws.random_law(0, 129), "too large: 129 phases"),
        (to_acyclic, HyperErlang([0.5, 0.5], [900, 900], [1, 2]), "too large: 1800 phases"),
        (to_acyclic, Acyclic(np.eye(1, 5000), np.arange(5000, 0, -1)), "too large: 5000 phases"),
        (to_acyclic, HyperErlang([1], [10**9], [1]), "too large"),
    ],
)
def test_refusals_say_why(convert, model, message):
    with pytest.raises(ConversionError, match="^" + message):
        convert(model)
