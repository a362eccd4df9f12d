import itertools
from math import log

import numpy as np
import pytest
from scipy import stats

from phjax import reference
from phjax.reference import CountingSource
from tests.cases import DISTRIBUTIONS, INVALID
from tests.goodness import FALSE_ALARM, case_p_value, law_p_value
from tests.reference.draws import draw, has_mean, spent

CYCLIC3 = DISTRIBUTIONS["cyclic3"]
MONOCYCLIC3 = (
    [0.944558, 0.013656, 0.003824, 0.037962],
    (1, 3),
    [0.0353682, 2.668823],
    [0, 0.0129662],
)
WALKS = [reference.play, reference.count]


@pytest.mark.parametrize("walk", WALKS)
@pytest.mark.parametrize("name", ["cyclic3", "atom_at_zero", "stiff", "repeated_complex"])
def test_walks_draw_the_law(walk, name):
    case = DISTRIBUTIONS[name]
    drawn = draw(walk, n=2000, **case["args"])
    assert case_p_value(drawn.x, case) > FALSE_ALARM
    assert (drawn.uniforms == 2 * drawn.steps + 1).all()
    assert (drawn.logs == (drawn.steps if walk is reference.play else len(case["args"]["A"]))).all()
    if name == "cyclic3":
        assert has_mean(drawn.steps, 39.861538)


def test_play_follows_the_walk_on_the_slides():
    # Phases 3, 1, 2, 3, 1, 3; at each, the successor's uniform comes before the time's.
    choices, times = [0.1, 0.5, 0.9, 0.1, 0.95, 0.9], [0.1, 0.2, 0.3, 0.4, 0.5, 0.6]
    uniforms = [0.9, *itertools.chain(*zip(choices, times, strict=True))]
    expected = -np.sum(np.log(times) / [3, 1, 2, 3, 1, 3])
    assert reference.play(uniforms, **CYCLIC3["args"]) == pytest.approx(expected)
    by_phase = -np.sum(np.log(times) / [1, 1, 2, 3, 3, 3])
    assert reference.count([0.9, *choices, *times], **CYCLIC3["args"]) == pytest.approx(by_phase)


def test_simple_play_draws_the_coalescent():
    case = DISTRIBUTIONS["coalescent10"]
    drawn = draw(reference.simple_play, case["args"]["alpha"], -np.diag(case["args"]["A"]))
    assert case_p_value(drawn.x, case) > FALSE_ALARM
    assert (set(drawn.uniforms), set(drawn.logs)) == ({10}, {9})


def test_simple_play_starts_where_alpha_says():
    x = reference.simple_play([0.5, 0.1, 0.2], [0.25, 0.5, 0.25], [1, 2, 4])
    assert x == pytest.approx(-log(0.1) / 2 - log(0.2) / 4)


@pytest.mark.parametrize(("name", "n"), [("hyper_erlang", 3000), ("erlang1000", 300)])
def test_simple_count_draws_the_law(name, n):
    case = DISTRIBUTIONS[name]
    drawn = draw(reference.simple_count, n=n, **case["args"])
    assert case_p_value(drawn.x, case) > FALSE_ALARM
    assert (drawn.uniforms == drawn.steps + 1).all()
    assert (drawn.logs == 1).all()


def test_a_slightly_wrong_rate_is_noticed():
    x = draw(reference.simple_count, [1], [100], [1], n=1000).x
    assert law_p_value(x, stats.gamma(100)) > FALSE_ALARM
    assert law_p_value(1.03 * x, stats.gamma(100)) < FALSE_ALARM


@pytest.mark.parametrize("u", [1e-300, 0.3, 1 - 2**-30])
def test_a_long_product_neither_underflows_nor_takes_more_logarithms(u):
    source = CountingSource(itertools.repeat(u))
    x = reference.simple_count(source, [1], [20_000], [1])
    assert x == pytest.approx(-20_000 * log(u), rel=1e-7)
    assert source.logs == 1


def test_monocyclic_has_the_law_and_the_costs_of_the_paper():
    drawn = draw(reference.monocyclic, *MONOCYCLIC3, n=5000)
    assert case_p_value(drawn.x, CYCLIC3) > FALSE_ALARM
    assert has_mean(drawn.logs, 3.944558)
    assert has_mean(drawn.steps, 3.904220)
    assert (drawn.uniforms == drawn.steps + 2).all()


def test_monocyclic_with_heavy_feedback():
    case = DISTRIBUTIONS["repeated_complex"]
    drawn = draw(reference.monocyclic, case["args"]["alpha"], (3, 3), [3, 3], [0.5, 0.5])
    assert case_p_value(drawn.x, case) > FALSE_ALARM


def test_monocyclic_from_the_middle_of_a_block():
    # Two phases to the end of the block, then floor(ln 0.2 / ln 0.5) = 2 loops of three.
    source = CountingSource([0.5, 0.2, *[0.5] * 8])
    x = reference.monocyclic(source, [0, 0, 1, 0], (1, 3), [1, 4], [0, 0.5])
    assert x == pytest.approx(8 * log(2) / 4)
    assert spent(source) == (10, 3, 0, 8, 0)


@pytest.mark.parametrize(
    ("procedure", "args"),
    [
        (reference.play, ([[-1]],)),
        (reference.count, ([[-1]],)),
        (reference.simple_play, ([1],)),
        (reference.simple_count, ([1], [1])),
        (reference.monocyclic, ([1], [1], [0])),
    ],
)
def test_the_atom_comes_last_and_only_where_it_has_weight(procedure, args):
    assert procedure([0.61], [0.6], *args) == 0
    assert procedure([0.59, 0.5, 0.5], [0.6], *args) == pytest.approx(log(2))
    assert procedure([1.0, 0.5, 0.5], [[1 + 1e-6]], *args) == pytest.approx(log(2))


@pytest.mark.parametrize("walk", WALKS)
@pytest.mark.parametrize(
    ("args", "message"),
    [
        (INVALID["never_absorbs"]["args"], "no path to an exit"),
        (INVALID["transposed"]["args"], "transposed"),
        (INVALID["alpha_above_one"]["args"], "alpha sums to 1.2"),
        (INVALID["negative_alpha"]["args"], r"alpha\[1\] is -1"),
        (INVALID["wrong_size"]["args"], "alpha has 3 entries"),
        (DISTRIBUTIONS["me3"]["args"], r"A\[2, 1\] is -1"),
        ({"alpha": [1, 0], "A": [[-1, 1], [0, 0]]}, "absorbing state"),
        ({"alpha": [1, 0], "A": [[-1, 1], [1e10, -1e10 - 1]]}, "jumps"),
        ({"alpha": [1], "A": [[np.nan]]}, "finite"),
        ({"alpha": [1j], "A": [[-1]]}, "real numbers"),
        ({"alpha": [], "A": [[-1]]}, "one entry or more"),
        ({"alpha": [1], "A": [-1]}, "square"),
    ],
)
def test_bad_chains_are_refused(walk, args, message):
    with pytest.raises(ValueError, match=message):
        walk([], **args)


@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        (([1.5], [1], [0]), "whole number"),
        (([1], [0], [0]), r"rates\[0\] is 0"),
        (([1], [1], [1]), "never left"),
        (([1], [1], [1 - 1e-12]), "use phjax.sample"),
    ],
)
def test_bad_blocks_are_refused(blocks, message):
    with pytest.raises(ValueError, match=message):
        reference.monocyclic([0.5, 0.5], [1], *blocks)
