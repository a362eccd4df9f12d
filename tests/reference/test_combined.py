import json

import pytest
from scipy import stats

from phjax import reference
from phjax.reference import CombinedGenerator, CountingSource
from tests.goodness import FALSE_ALARM, law_p_value


def take(generator, n):
    return [generator() * 2**26 for _ in range(n)]


def test_the_values_of_cxxsim():
    values = take(CombinedGenerator(772531, 1878892440), 10_000)
    assert values[:5] == [55073019, 28918887, 22202995, 20380255, 51107435]
    assert values[-1] == 52901363


def test_the_shuffle_is_idle_after_128_draws():
    values = take(CombinedGenerator(12345, 678), 400)
    assert values[128:] == [12345 * 3125**n % 2**26 for n in range(129, 401)]


@pytest.mark.parametrize(
    ("given", "used"), [((8, 3), (7, 3)), ((-7, -3), (7, 3)), ((0, 0), (1, 0))]
)
def test_seeds_are_made_odd_and_positive(given, used):
    assert take(CombinedGenerator(*given), 200) == take(CombinedGenerator(*used), 200)


@pytest.mark.parametrize("drawn", [0, 1, 127, 128, 129, 1000])
def test_a_saved_state_goes_on_in_any_generator(drawn):
    generator, other = CombinedGenerator(), CombinedGenerator(5, 6)
    take(generator, drawn)
    state = generator.save()
    assert state[2] == min(drawn, 128)
    other.restore(json.loads(json.dumps(state)))
    assert other.save() == state
    expected = take(generator, 300)
    assert take(other, 300) == expected
    generator.restore(state)
    assert take(generator, 300) == expected


def test_reset_returns_to_the_first_seeds_even_after_a_restore():
    generator = CombinedGenerator(5, 6)
    first = take(generator, 200)
    generator.restore(CombinedGenerator().save())
    generator.reset()
    assert take(generator, 200) == first


@pytest.mark.parametrize("state", [(2, 1, 0), (1, -1, 0), (1, 1, 129), (1, 1), (1.0, 1, 0), None])
def test_a_bad_state_is_refused_and_changes_nothing(state):
    generator = CombinedGenerator()
    with pytest.raises(ValueError, match="what save"):
        generator.restore(state)
    assert take(generator, 1) == [55073019]


def test_seeds_must_be_integers():
    with pytest.raises(ValueError, match="two integers"):
        CombinedGenerator(0.5)


def test_it_feeds_the_procedures():
    source = CountingSource(CombinedGenerator())
    x = [reference.simple_count(source, [1], [3], [1]) for _ in range(2000)]
    assert law_p_value(x, stats.gamma(3)) > FALSE_ALARM
