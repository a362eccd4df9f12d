from math import log

import numpy as np
import pytest
from scipy import stats

from phjax import reference
from phjax.reference import CountingSource
from tests.cases import DISTRIBUTIONS, INVALID, MATRIX_EXPONENTIALS
from tests.goodness import FALSE_ALARM, binned_p_value, case_p_value, law_p_value
from tests.reference.draws import draw, has_mean, spent

ME3 = DISTRIBUTIONS["me3"]
ME3_BLOCKS = (1, 3), (2, 2.42265), (0, 0.108277)
ME3_ALPHA = {
    "hyper_fe": [7.69231, 3.14157, -3.63825, -6.19563],
    "hypo_fe": [-0.888231, 3.35832, -2.39587, 0.925783],
}
METHODS = list(ME3_ALPHA)


def form_of(method, args):
    return getattr(reference, f"to_{method}")(**args)


@pytest.mark.parametrize("method", METHODS)
def test_the_forms_are_those_of_the_paper(method):
    form = form_of(method, ME3["args"])
    np.testing.assert_allclose(form.alpha, ME3_ALPHA[method], rtol=1e-5)
    np.testing.assert_allclose(form[1:], [*ME3_BLOCKS, (1, 1)], rtol=1e-5)


def test_an_eigenvalue_on_the_edge_of_a_block_takes_the_next_order():
    assert form_of("hypo_fe", DISTRIBUTIONS["me_touching_zero"]["args"]).orders in [(1, 5), (5, 1)]


@pytest.mark.parametrize(("method", "acceptance"), [("hyper_fe", 0.092303), ("hypo_fe", 0.233421)])
def test_the_printed_forms_give_the_law_and_the_acceptance_rate(method, acceptance):
    drawn = draw(getattr(reference, method), ME3_ALPHA[method], *ME3_BLOCKS, n=2000)
    assert case_p_value(drawn.x, ME3) > FALSE_ALARM
    assert has_mean(drawn.tries, 1 / acceptance)
    assert (drawn.exps == 4 * drawn.tries).all()
    # Per try, from the positive entries of alpha: the two blocks have 1 and 3 phases.
    loops = 3 * 0.108277 / (1 - 0.108277)
    if method == "hyper_fe":
        steps, logs = 7.69231 + 3.14157 * (3 + loops), 7.69231 + 2 * 3.14157
    else:
        steps, logs = 3.35832 * (3 + loops) + 0.925783 * (1 + loops), 2 / acceptance
    assert has_mean(drawn.steps, steps)
    assert has_mean(drawn.logs, logs)
    assert (drawn.uniforms == drawn.steps + drawn.logs + drawn.tries).all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["me_touching_zero", "repeated_complex", "atom_at_zero", "dense8"])
def test_algorithm_1_draws_the_law(method, name):
    case = DISTRIBUTIONS[name]
    drawn = draw(getattr(reference, method), *form_of(method, case["args"]), n=800)
    assert case_p_value(drawn.x, case) > FALSE_ALARM


def test_a_repeated_block_takes_one_erlang_draw_and_no_test():
    # From phase 2 of 6: five phases, with two loops in the first copy and none in the second.
    source = CountingSource([0.5, 0.2, 0.9, *[0.5] * 11])
    x = reference.hyper_fe(source, [0, 1, 0, 0, 0, 0], [3], [2], [0.5], [2])
    assert x == pytest.approx(11 * log(2) / 2)
    assert spent(source) == (14, 3, 0, 11, 1)


def test_hypo_fe_passes_through_the_later_blocks():
    drawn = draw(reference.hypo_fe, [0, 1, 0, 0, 0], [2, 1], [1, 1], [0, 0], [1, 3], n=1000)
    assert law_p_value(drawn.x, stats.gamma(4)) > FALSE_ALARM


def test_an_atom_keeps_its_weight_under_rejection():
    drawn = draw(reference.hyper_fe, [1.2, -0.6], [1, 1], [1, 2], [0, 0])
    edges = np.linspace(0, 4, 9)
    assert binned_p_value(drawn.x, edges, 0.4 + 0.6 * (1 - np.exp(-edges)) ** 2) > FALSE_ALARM
    assert has_mean(drawn.tries, 1.6)


@pytest.mark.parametrize(
    "name", [*MATRIX_EXPONENTIALS, "cyclic3_nanoseconds", "atom_at_zero", "stiff", "near_defective"]
)
def test_inversion_finds_the_listed_points(name):
    case = DISTRIBUTIONS[name]
    for point in case["points"]:
        x = reference.inversion([point["sf"]], **case["args"])
        assert x == pytest.approx(point["x"], rel=1e-6, abs=0)


def test_inversion_puts_the_atom_last():
    assert reference.inversion([0.61], **DISTRIBUTIONS["atom_at_zero"]["args"]) == 0


def test_a_negative_density_is_reported_with_its_place():
    args = INVALID["negative_density"]["args"]
    with pytest.raises(ValueError, match=r"invalid density.* at x = 0.10536"):
        reference.hyper_fe([0.5, 0.9], *form_of("hyper_fe", args))
    with pytest.raises(ValueError, match=r"it is -1 at x = 0;"):
        reference.inversion([0.5], **args)


def test_hopeless_input_is_refused():
    with pytest.raises(ValueError, match="tries"):
        reference.hyper_fe([], [1e7, 1 - 1e7], [1, 1], [1, 1 + 1e-7], [0, 0])
    with pytest.raises(ValueError, match="real part"):
        reference.inversion([], **INVALID["unstable"]["args"])
    with pytest.raises(ValueError, match="infinite"):
        reference.inversion([0], [1], [[-1]])
    with pytest.raises(ValueError, match="phases and the limit"):
        reference.to_hypo_fe([1, 0], [[-1, 1e4], [-1e4, -1]])
    with pytest.raises(ValueError, match="entries; use inversion"):
        reference.to_hypo_fe(**DISTRIBUTIONS["dense50"]["args"])


def test_a_form_that_rounding_would_spoil_is_refused():
    rates = 1 + 3e-4 * np.arange(6)
    chain = np.eye(6)[0], np.diag(rates[:-1], 1) - np.diag(rates)
    with pytest.raises(ValueError, match="too close"):
        reference.to_hyper_fe(*chain)
    np.testing.assert_allclose(reference.to_hypo_fe(*chain).alpha, chain[0], atol=1e-12)
