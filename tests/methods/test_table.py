import jax
import numpy as np
import pytest
from scipy import stats

import phjax
from phjax.methods.table import _fit as fit
from tests.bits import from_bits
from tests.cases import DISTRIBUTIONS, build
from tests.exact import dense_values, erlang_values

KEY = jax.random.key(0)
TAILS = [2**64 // 10**power for power in (15, 12, 8, 4, 1)]
BITS = [*TAILS, 2**63 - 1, 2**63, 2**63 + 2**20, *(2**64 - bits for bits in TAILS)]


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("cyclic3", "inversion"),
        *(
            (name, "table")
            for name in ("cyclic3", "stiff", "near_defective", "two_peaks", "rare_branch", "me3")
        ),
    ],
)
def test_extreme_bits_land_on_the_true_quantiles(name, method, dtype):
    case, sampler = DISTRIBUTIONS[name], phjax.prepare(build(name), method)
    values = erlang_values if case["kind"] == "HyperErlang" else dense_values
    eps = np.finfo(dtype).eps
    for bits, x in zip(BITS, from_bits(sampler, BITS), strict=True):
        pdf, cdf, sf = values(**case["args"], x=x)
        above = bits >= 2**63
        tail = ((2**64 - 1 - bits if above else bits) + 0.5) / 2**64
        allowed = 1e-10 * tail if dtype == np.float64 else 4 * eps * (tail + x * pdf)
        # The printed alpha of these sums to 1 only within a rounding.
        assert abs((sf if above else cdf) - tail) <= allowed + (0 if above else 2e-16)
    outermost = from_bits(sampler, [0, 2**64 - 1])
    assert outermost[0] >= 0
    assert values(**case["args"], x=outermost[1])[2] * 2**65 == pytest.approx(1, rel=1e-3)


def test_the_lower_tail_is_relative_too(dtype):
    x = from_bits(phjax.prepare(phjax.HyperErlang([1], [5], [1]), "table"), TAILS)
    expected = stats.gamma(5).ppf((np.array(TAILS) + 0.5) / 2**64)
    np.testing.assert_allclose(x, expected, rtol=3e-7 if dtype == np.float32 else 1e-11)


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["hyperexp2", "atom_at_zero", "me_touching_zero"])
def test_the_reported_error_holds_for_drawn_samples(name, x64):
    model = build(name)
    sampler = phjax.prepare(model, "table")
    assert not sampler.exact
    assert 0 < sampler.error <= sampler.tail_error <= 1e-10
    # Inversion takes the same uniform for each sample.
    ours, exact = (
        model.cdf(x) for x in (sampler.sample(KEY, 10**5), phjax.sample(KEY, model, 10**5))
    )
    assert abs(ours - exact).max() <= 1.5 * sampler.error


def test_a_rare_peak_between_two_others_survives_float32():
    model = phjax.HyperErlang([0.25, 2.0**-30, 0.75 - 2.0**-30], [200] * 3, [1e4, 1e2, 1])
    inside = [2**62 + share * 2**34 // 10 for share in (1, 5, 9)]
    x = from_bits(phjax.prepare(model, "table"), inside)
    np.testing.assert_allclose(stats.gamma(200, scale=1e-2).cdf(x), [0.1, 0.5, 0.9], atol=1e-4)


def test_a_dozen_peaks_each_get_their_own_anchor():
    model = phjax.HyperErlang(np.full(12, 1 / 12), [3000] * 12, 1 / 2.0 ** np.arange(12))
    sampler = phjax.prepare(model, "table")
    bits = [int((peak + 0.5) / 12 * 2**64) for peak in range(12)]
    medians = stats.gamma(3000).median() * 2.0 ** np.arange(12)
    np.testing.assert_allclose(from_bits(sampler, bits), medians, rtol=1e-6)


def test_where_no_table_fits_auto_is_exact_and_table_says_why(monkeypatch):
    monkeypatch.setattr(fit, "MOST_CELLS", 100)
    with pytest.raises(ValueError, match=r"more than 100 cells.*exact=True"):
        phjax.prepare(build("hyper_erlang"), "table")
    assert phjax.prepare(build("hyper_erlang")).exact


def test_a_law_that_is_all_atom():
    model = phjax.PhaseType([0, 0], [[-1, 0], [0, -1]])
    with pytest.raises(ValueError, match="probability is at zero"):
        phjax.prepare(model, "table")
    assert not phjax.prepare(model).sample(KEY, 5).any()
