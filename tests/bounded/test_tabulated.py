import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import phjax
from phjax import reference
from phjax.bounded import Tabulated
from phjax.models._lowering import host_form
from tests.goodness import FALSE_ALARM, binned_p_value

KEY = jax.random.key(10)
# An atom at the start, a gap from 2 to 4, and an atom at 5.
PROBS, VALUES = [0.1, 0.3, 0.3, 0.6, 0.8, 1.0], [1.0, 2, 4, 5, 5, 9]


def test_figure_10_of_the_report():
    peaks = stats.norm([[3], [6]], [[0.5], [1]])
    grid, edges = np.linspace(0, 10, 1001), np.linspace(1, 9, 41)
    model = Tabulated.from_density(grid, peaks.pdf(grid).sum(0))
    x = np.asarray(phjax.prepare(model).sample(KEY, 200_000), float)
    cdf = peaks.cdf(edges).mean(0) / peaks.cdf(10).mean()
    assert binned_p_value(x, edges, cdf) > FALSE_ALARM > binned_p_value(x * 1.01, edges, cdf)
    assert x.min() >= 0 and x.max() <= 10
    np.testing.assert_allclose([model.mean(), model.var()], [4.5, 2.875], rtol=1e-3)


@pytest.mark.parametrize("nearest", [False, True])
def test_quantiles_and_moments_match_the_reference(nearest):
    model = Tabulated(PROBS, VALUES, nearest=nearest, offset=-2)
    levels = (np.arange(1000) + 0.5) / 1000
    source = iter(levels).__next__
    x = [reference.tabulated(source, PROBS, VALUES, nearest=nearest, offset=-2) for _ in levels]
    np.testing.assert_allclose(model.ppf(levels), x, atol=2e-6)
    np.testing.assert_allclose(host_form(model).quantile(levels, 1 - levels), x, atol=1e-13)
    found = [model.mean(), model.var(), model.moment(3)]
    np.testing.assert_allclose(found, [np.mean(x), np.var(x), np.mean(np.power(x, 3))], rtol=1e-5)


def test_atoms_and_gaps():
    x = np.array([0.5, 1, 1.5, 3, 5, 7, 9])
    model = Tabulated(PROBS, VALUES)
    np.testing.assert_allclose(model.cdf(x), [0, 0.1, 0.2, 0.3, 0.8, 0.9, 1], rtol=1e-6)
    np.testing.assert_allclose(model.pdf(x), [0, 0.2, 0.2, 0, 0.05, 0.05, 0.05], rtol=1e-6)
    nearest = Tabulated(PROBS, VALUES, nearest=True)
    np.testing.assert_allclose(nearest.cdf(x), [0, 0.2, 0.2, 0.3, 0.9, 0.9, 1], rtol=1e-6)


def test_float32_keeps_a_rare_last_piece():
    model = Tabulated([0, 1 - 1e-10, 1], [0, 1, 1001])
    assert float(model.isf(0.25e-10)) == pytest.approx(751, rel=1e-5)


def test_a_traced_density_has_gradients():
    def median(height):
        return Tabulated.from_density([0, 1, 2], jnp.array([height, 1, 1])).ppf(0.5)

    # The median is (3 + height) / (2 + 2 height).
    np.testing.assert_allclose(jax.jit(jax.value_and_grad(median))(3.0), [0.75, -1 / 16], rtol=1e-6)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Tabulated([0.2, 0.3, 0.5], [1, 2, 3]), "ends at 0.5"),
        (lambda: Tabulated([0.5, 0.2, 1], [1, 2, 3]), r"probs\[1\] is 0.2.*from_density"),
        (lambda: Tabulated([0, 2], [1, 2]), r"probs\[1\] is 2"),
        (lambda: Tabulated([0, 1], [2, 1]), r"values\[1\] is 1"),
        (lambda: Tabulated([0, 1], [1, 2, 3]), "2 entries but values has 3"),
        (lambda: Tabulated([0, 1], [1, 2], nearest="no"), "True or False"),
        (lambda: Tabulated.from_density([0, 1], [1, -1]), r"density\[1\] is -1"),
        (lambda: Tabulated.from_density([1, 0], [1, 1]), r"x\[1\] is 0"),
        (lambda: Tabulated.from_density([0, 1], [0, 0]), "no area"),
        (lambda: Tabulated.from_density([0], [1]), "no area"),
    ],
)
def test_bad_tables_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize("nearest", [False, True])
def test_draws_on_atoms_move_with_the_offset(nearest):
    def draw(offset):
        return phjax.sample(KEY, Tabulated(PROBS, VALUES, nearest=nearest, offset=offset), 100)

    np.testing.assert_allclose(jax.jit(jax.jacfwd(draw))(0.5), 1, rtol=1e-5)
