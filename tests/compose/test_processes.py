import jax
import numpy as np
import pytest

import phjax
from phjax import compose
from tests.cases import build

Q, TIMES = [[-0.1, 0.1], [0.05, -0.05]], np.array([0.1, 3, 100])
pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize(("name", "kind"), [("cyclic3", "Markov"), ("me3", "Rational")])
def test_a_renewal_process_has_independent_intervals_of_its_law(name, kind):
    law, process = build(name), compose.renewal(build(name))
    assert type(process).__name__ == kind + "ArrivalProcess"
    np.testing.assert_allclose(process.marginal().cdf(TIMES), law.cdf(TIMES), rtol=1e-10)
    np.testing.assert_allclose(process.autocorrelation([1, 2]), 0, atol=1e-12)


def test_mmpp_has_the_textbook_matrices():
    np.testing.assert_allclose(compose.mmpp(Q, [10, 1]).matrices, build("mmpp2").matrices)


def test_superposed_counts_add_and_keep_their_marks():
    parts = [build(name) for name in ("marked_map", "rap3", "mmpp2")]
    merged, second = compose.superpose(*parts), parts[0].rate() / 2
    np.testing.assert_allclose(merged.count_var(TIMES), sum(p.count_var(TIMES) for p in parts))
    shares = np.array([sum(part.rate() for part in parts) - second, second])
    np.testing.assert_allclose(merged.mark_probabilities() * merged.rate(), shares)


def test_superposed_processes_keep_their_starts():
    parts = [build(name).at_random_time() for name in ("marked_map", "mmpp2")]
    merged = compose.superpose(*parts)
    np.testing.assert_allclose(merged.initial, merged.at_random_time().initial)


@pytest.mark.parametrize("name", ["marked_map", "marked_rap"])
def test_thinned_counts_are_binomial(name):
    process = build(name)
    expected = 0.09 * process.count_var(TIMES) + 0.21 * process.count_mean(TIMES)
    np.testing.assert_allclose(compose.thin(process, 0.3).count_var(TIMES), expected)
    np.testing.assert_allclose(compose.thin(process, [0.25, 1]).mark_probabilities(), [0.2, 0.8])


@pytest.mark.thorough
def test_compositions_have_gradients_and_give_nan_for_bad_tracers():
    def rate(quick, keep, speed):
        steady = compose.renewal(phjax.HyperErlang([1], [2], [speed]))
        return compose.thin(compose.superpose(compose.mmpp(Q, [quick, 1]), steady), keep).rate()

    found = jax.jit(jax.value_and_grad(rate, (0, 1, 2)))
    np.testing.assert_allclose(found(10.0, 0.5, 4.0)[1], [1 / 6, 6, 1 / 4])
    assert np.isnan([found(-1.0, 0.5, 4.0)[0], found(10.0, 1.5, 4.0)[0]]).all()


@pytest.mark.thorough
def test_a_map_map_1_queue_has_the_sojourn_time_of_butools():
    """Within 4.5 standard errors, which are below 1% of the value."""
    traffic = [[-8, 1, 2], [0, -6, 4], [3, 0, -3]], [[4, 1, 0], [0, 2, 0], [0, 0, 0]]
    service = [[-10, 4], [0, -7]], [[5, 1], [4, 3]]
    gaps, work = (
        np.asarray(phjax.arrivals(key, phjax.MarkovArrivalProcess(*m), 20_000, shape=256)[0])
        for key, m in zip(jax.random.split(jax.random.key(0)), (traffic, service), strict=True)
    )
    walk = np.cumsum(work[:, :-1] - gaps[:, 1:], 1)
    means = (walk - np.minimum.accumulate(walk, 1) + work[:, 1:])[:, 200:].mean(1)
    assert abs(means.mean() - 0.2590798) < 4.5 * means.std() / 16 < 0.0026


REFUSED = {
    "atom of 0.5": lambda: compose.renewal(phjax.HyperExponential([0.5], [1])),
    "is a batch": lambda: compose.renewal(phjax.HyperExponential.batch([1], [[1], [2]])),
    "Is Q transposed": lambda: compose.mmpp(np.transpose(Q), [10, 1]),
    r"rates\[1\] is -1": lambda: compose.mmpp(Q, [10, -1]),
    "must agree": lambda: compose.mmpp(Q, [1, 2, 3]),
    "2,048 phases": lambda: compose.superpose(*[build("mmpp2")] * 11),
    "Unpack a list": lambda: compose.superpose([build("mmpp2")]),
    "nothing would arrive": lambda: compose.thin(build("mmpp2"), 0),
    "each of 2 marks": lambda: compose.thin(build("marked_map"), [1, 1, 1]),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_refusal_names_its_cause(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()
