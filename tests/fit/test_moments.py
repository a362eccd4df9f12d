import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from phjax import fit


def chain_moments(alpha, rates):
    """k! alpha (-A)**-k 1 by back substitution."""
    column, found = np.ones(len(rates)), []
    for k in 1, 2, 3:
        column = k * np.cumsum((column / rates)[::-1])[::-1]
        found.append(alpha @ column)
    return found


def fitted(moments):
    model = fit.moments(moments)
    np.testing.assert_allclose(chain_moments(model.alpha, model.rates), moments, rtol=1e-11)
    assert model.alpha.sum() == pytest.approx(1, abs=1e-12)
    assert (np.diff(model.rates) >= 0).all()
    return model


@pytest.mark.parametrize(
    ("moments", "size"),
    [
        ([10, 125, 8400], 6),
        ([10, 525, 31400], 8),
        ([2, 8, 48], 1),
        ([3, 12, 60], 3),
        # Three phases reach m3 from 16.5775 to 17.0814 here (Bobbio, Horvath and Telek's bounds).
        ([1.9, 5, 16.57], 4),
        ([1.9, 5, 16.58], 3),
        ([1.9, 5, 17.08], 3),
        ([1.9, 5, 17.09], 4),
        ([1, 1e10, 1e25], 2),
    ],
)
@pytest.mark.parametrize("unit", [1, 1e-9, 0.3])
def test_fewest_phases(moments, size, unit):
    assert fitted(moments * unit ** np.arange(1.0, 4)).size == size


@given(st.floats(-9, 9), st.floats(-2.5, 6), st.floats(-2.5, 6))
def test_any_feasible_moments_match(log_mean, log_scv, log_room):
    m1 = 10**log_mean
    m2 = m1**2 * (1 + 10**log_scv)
    fitted([m1, m2, m2**2 / m1 * (1 + 10**log_room)])


@given(st.lists(st.tuples(st.floats(1e-3, 1), st.floats(0.01, 100)), min_size=1, max_size=6))
def test_no_acyclic_law_is_smaller(stages):
    weights, rates = np.array(stages).T
    assert fitted(chain_moments(weights / weights.sum(), rates)).size <= len(stages)


@pytest.mark.parametrize(
    ("moments", "message"),
    [
        ([-1, 2, 6], "m1 > 0"),
        ([2, 3, 60], r"m2 > m1\*\*2 = 4"),
        ([1, 3, 9], r"m3 > m2\*\*2 / m1 = 9"),
        ([1, 3, 9.000001], "100,000 phases"),
        ([1, 3, 1e80], "same unit"),
        ([1, 2], "mean_variance"),
        ([1, 2, np.inf], r"moments\[2\] is inf"),
    ],
)
def test_impossible_moments_name_their_bound(moments, message):
    with pytest.raises(ValueError, match=message):
        fit.moments(moments)
