from math import log

import numpy as np
import pytest

from phjax import reference
from tests.goodness import FALSE_ALARM, binned_p_value
from tests.reference.draws import draw, has_mean


@pytest.mark.parametrize(
    ("procedure", "args"),
    [
        (reference.branches, ([0.2, 0.25, 0.55], [[1], [], [1, 2]])),
        (reference.branches, ([0.2, 0.55], [[1], [1, 2]])),
        (reference.coxian, ([0.25, 0.2 / 0.75], [1, 2])),
    ],
)
def test_one_law_written_three_ways(procedure, args):
    drawn = draw(procedure, *args)
    edges = np.linspace(0, 4, 12)
    one_stage = 1 - np.exp(-edges)
    cdf = 0.25 + 0.2 * one_stage + 0.55 * one_stage**2
    assert binned_p_value(drawn.x, edges, cdf) > FALSE_ALARM
    assert has_mean(drawn.logs, 0.2 + 2 * 0.55)
    assert (drawn.uniforms == drawn.steps + 1).all()


@pytest.mark.parametrize(("u", "expected"), [(0.1, 1), (0.5, 1.5), (0.9, 0)])
def test_a_coxian_orders_its_branches_by_length_with_the_empty_one_last(u, expected):
    assert reference.coxian([u, 0.5, 0.5], [0.2, 0.5], [1, 2]) == pytest.approx(expected * log(2))


@pytest.mark.parametrize(
    ("procedure", "args", "message"),
    [
        (reference.branches, ([0.5, 0.5], [[1], [1, -2]]), r"rates\[1\]\[1\] is -2"),
        (reference.branches, ([1], [[1], [2]]), "probs has 1 entries"),
        (reference.coxian, ([0, 1.5], [1, 2]), r"exit_probs\[1\] is 1.5"),
    ],
)
def test_bad_input_is_refused(procedure, args, message):
    with pytest.raises(ValueError, match=message):
        procedure([], *args)
