import itertools

import numpy as np
import pytest
from scipy import optimize, special, stats

from phjax import fit

PROBS, ORDERS, RATES = np.array([0.5, 0.3, 0.2]), np.array([2, 12, 6]), np.array([20, 12, 0.3])


def draw(count):
    generator = np.random.default_rng(0)
    branch = generator.choice(3, count, p=PROBS)
    return generator.gamma(ORDERS[branch], 1 / RATES[branch])


def log_likelihood(data, probs, orders, rates):
    terms = stats.gamma.logpdf(data[:, None], orders, scale=1 / rates)
    return special.logsumexp(terms + np.log(probs), axis=1).mean()


def score(data, model):
    return log_likelihood(data, model.probs, model.orders, model.rates)


def test_recovers_a_law_of_twenty_phases():
    data, reports = draw(50_000), []
    model = fit.hyper_erlang(data, 20, progress=lambda *report: reports.append(report))
    assert model.orders == tuple(ORDERS)
    np.testing.assert_allclose([model.probs, model.rates], [PROBS, RATES], rtol=0.03)
    assert score(data, model) >= log_likelihood(data, PROBS, ORDERS, RATES)
    assert (np.diff(reports, axis=0) >= 0).all()
    # The reports are lower bounds, from binned data.
    assert 0 <= score(data, model) - reports[-1][1] < 1e-7


def test_no_split_does_better_under_a_general_optimiser():
    data = draw(300)

    def best(orders):
        def loss(point):
            logits, log_rates = np.split(point, 2)
            return -log_likelihood(data, special.softmax(logits), orders, np.exp(log_rates))

        means = np.quantile(data, (np.arange(orders.size) + 0.5) / orders.size)
        start = np.concatenate([np.zeros(orders.size), np.log(orders / means)])
        return -optimize.minimize(loss, start).fun

    cuts = (cut for n in range(4) for cut in itertools.combinations((1, 2, 3), n))
    rival = max(best(np.diff([0, *cut, 4])) for cut in cuts)
    assert score(data, fit.hyper_erlang(data, 4)) >= rival - 1e-8


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_unit_and_order_of_the_data_do_not_matter(unit):
    data = draw(2000)
    model, scaled = fit.hyper_erlang(data, 6), fit.hyper_erlang(data[::-1] * unit, 6)
    assert scaled.orders == model.orders
    np.testing.assert_allclose(scaled.rates * unit, model.rates, rtol=1e-5)


def test_is_deterministic():
    first, second = (fit.hyper_erlang(draw(500), 8) for _ in range(2))
    np.testing.assert_array_equal([first.probs, first.rates], [second.probs, second.rates])


@pytest.mark.parametrize(
    "data",
    [np.round(draw(2000), 1), [3], [2, 2, 2], [0, 0, 5], [1e-300, 1, 1e300], [1] * 999 + [1e9]],
    ids=["ties_and_zeros", "one_point", "constant", "mostly_zero", "wide", "outlier"],
)
@pytest.mark.parametrize("size", [1, 9])
def test_awkward_data_keeps_its_mean_and_its_share_of_zeros(data, size):
    model = fit.hyper_erlang(data, size)
    assert model.size == size
    assert model.probs @ (model.orders / model.rates) == pytest.approx(np.mean(data))
    assert model.probs.sum() == pytest.approx(np.mean(np.array(data) > 0))


@pytest.mark.parametrize(
    ("data", "size", "message"),
    [
        ([1, -2], 2, r"data\[1\] is -2"),
        ([1, np.nan], 2, r"data\[1\] is nan"),
        ([], 2, "nothing"),
        ([0, 0], 2, "only zeros"),
        (np.ones((3, 2)), 2, "Pick a column"),
        ([1j], 2, "real numbers"),
        ([1], 0, "size is 0"),
        ([1], 2.5, "size is 2.5"),
        ([1], 1001, "from 1 to 1000"),
    ],
)
def test_bad_input_is_refused(data, size, message):
    with pytest.raises(ValueError, match=message):
        fit.hyper_erlang(data, size)
