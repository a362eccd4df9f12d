"""On the host, a mixture of many Erlang branches evaluates only those near each point."""

import numpy as np
import pytest
from scipy import special, stats

import phjax
from phjax.methods.table._anchors import find_anchors
from phjax.models._lowering import host_form


@pytest.mark.parametrize("seed", range(4))
def test_the_branches_left_out_change_no_value(seed):
    random = np.random.default_rng(seed)
    probs = 10 ** random.uniform(-25, 0, 40)
    probs *= 0.75 / probs.sum()
    orders = random.choice([1, 2, 7, 500], 40)
    rates = orders * 10 ** random.uniform(-8, 8, 40)
    law = host_form(phjax.HyperErlang(probs, orders, rates))
    branches = stats.gamma(orders, scale=1 / rates)
    # One point at a time, as a call keeps as many branches as its neediest point.
    for x in [0.0, *np.geomspace(1e-12, 1e11, 70)]:
        pdf, cdf, sf = law.values(np.array([x]))
        log_pdf = special.logsumexp(branches.logpdf(x), b=probs)
        np.testing.assert_allclose(pdf.log(), log_pdf, rtol=1e-10, atol=1e-10)
        np.testing.assert_allclose(cdf.value(), 0.25 + branches.cdf(x) @ probs, rtol=1e-10)
        np.testing.assert_allclose(sf.value(), branches.sf(x) @ probs, rtol=1e-10, atol=1e-290)


def test_a_table_finds_every_gap_among_many_peaks():
    rates = 500 * 1.5 ** -np.arange(-20.0, 30)
    law = host_form(phjax.HyperErlang(np.full(50, 1 / 50), [500] * 50, rates))
    with np.errstate(all="ignore"):
        levels = [float(anchor.level) for anchor in find_anchors(law)]
    np.testing.assert_allclose(levels, np.linspace(0, 1, 51), atol=1e-5)
