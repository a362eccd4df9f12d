import numpy as np
import pytest
from scipy import stats

from phjax import reference
from phjax.reference import CountingSource
from tests.goodness import FALSE_ALARM, binned_p_value, law_p_value
from tests.reference.draws import draw, spent

INVERTED = [
    (reference.uniform, (2, 7), stats.uniform(2, 5).ppf),
    (reference.exponential, (1, 11, 0.5), stats.truncexpon(5, 1, 2).ppf),
    (reference.exponential, (0, 10, 0), stats.uniform(0, 10).ppf),
    (reference.exponential, (0, 10, -0.5), lambda u: 10 - stats.truncexpon(5, 0, 2).isf(u)),
    (reference.exponential, (0, 1, -1e4), lambda u: 1 + np.log(u) / 1e4),
    (reference.normal, (8, 9, 0, 1), stats.truncnorm(8, 9).ppf),
    (reference.normal, (-100, -79, 1, 2), stats.truncnorm(-50.5, -40, 1, 2).ppf),
    (reference.weibull, (1, 11, 21, 7.2), stats.truncweibull_min(21, 0, 10 / 7.2, 1, 7.2).ppf),
    (reference.weibull, (0, 1, 0.7, 2), stats.truncweibull_min(0.7, 0, 0.5, 0, 2).ppf),
    (reference.weibull, (0, 10, 1000, 1), stats.weibull_min(1000).ppf),
    (reference.weibull, (0, 1, 1000, 10), stats.powerlaw(1000).ppf),
    (reference.tabulated, ([0, 0.5, 1], [0, 1, 5]), lambda u: max(2 * u, 8 * u - 3)),
]


@pytest.mark.parametrize(("procedure", "args", "ppf"), INVERTED)
def test_one_uniform_gives_its_quantile(procedure, args, ppf):
    for u in (1e-4, 0.3, 0.8, 0.9999):
        assert procedure([u], *args) == pytest.approx(ppf(u), rel=1e-9)
        assert procedure([u], *args, offset=100) == pytest.approx(ppf(u) + 100, rel=1e-9)


@pytest.mark.parametrize(("procedure", "args"), [case[:2] for case in INVERTED[:-1]])
def test_extreme_uniforms_stay_in_the_interval(procedure, args):
    for u in (0, 1e-300, 1 - 2**-53, 1):
        assert args[0] <= procedure([u], *args) <= args[1]


@pytest.mark.parametrize("args", [(0.2, 0.5, 0.3, 0.06), (2, 5, 0, 1)])
def test_normal_by_rejection(args):
    low, high, loc, scale = args
    drawn = draw(reference.normal, *args, offset=1)
    law = stats.truncnorm((low - loc) / scale, (high - loc) / scale, loc + 1, scale)
    assert law_p_value(drawn.x, law) > FALSE_ALARM
    assert (drawn.uniforms == 2 * drawn.tries).all()


def test_normal_falls_back_on_the_second_value_of_a_pair():
    # A point outside the circle, then (-0.6, 0.3), whose first value is below the interval.
    source = CountingSource([0.99, 0.99, 0.2, 0.65])
    x = reference.normal(source, 0, 5, 0, 1)
    assert x == pytest.approx(0.3 * np.sqrt(-2 * np.log(0.45) / 0.45))
    assert spent(source) == (4, 1, 0, 0, 2)


@pytest.mark.parametrize("shape", [0.3, 1, 1.7, 2, 4, 12.5, 24])
def test_gamma(shape):
    x = draw(reference.gamma, 2, 7, shape, n=4000).x
    law = stats.gamma(shape, 2, 5 / 25)
    levels = np.linspace(0.05, 0.95, 19)
    assert binned_p_value(x, law.ppf(levels * law.cdf(7)), levels) > FALSE_ALARM
    mirrored = draw(reference.gamma, 2, 7, shape, mirrored=True, offset=1, n=10).x
    np.testing.assert_allclose(mirrored, 10 - x[:10])


def test_a_table_skips_its_gaps_or_gives_its_nearest_entry():
    table = [0, 0.5, 0.5, 1], [0, 1, 3, 4]
    assert [reference.tabulated([u], *table) for u in (0.25, 0.75)] == [0.5, 3.5]
    nearest = [reference.tabulated([u], *table, nearest=True) for u in (0.2, 0.3, 0.7, 0.8)]
    assert nearest == [0, 1, 3, 4]


@pytest.mark.parametrize(
    ("procedure", "args", "message"),
    [
        (reference.uniform, (3, 2), "low must be the smaller"),
        (reference.uniform, ([0, 1], 2), "one number"),
        (reference.exponential, (0, np.inf, 1), "high is inf"),
        (reference.normal, (0, 1, 0, 0), "scale is 0"),
        (reference.gamma, (0, 1, 100), "mirrored=True"),
        (reference.weibull, (0, 1, -1, 1), "shape is -1"),
        (reference.tabulated, ([0, 0.6, 0.5], [1, 2, 3]), r"probs\[2\] is 0.5; sort"),
        (reference.tabulated, ([0, 2], [1, 2]), r"probs\[1\] is 2"),
    ],
)
def test_bad_input_is_refused(procedure, args, message):
    with pytest.raises(ValueError, match=message):
        procedure([], *args)
