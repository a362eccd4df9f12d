import itertools

import numpy as np
import pytest

from phjax import HyperErlang, MatrixExponential
from phjax.models._lowering import host_form
from phjax.transform import ConversionError, to_hyper_fe, to_hypo_fe
from phjax.transform._feedback_erlang import block_form
from tests import cases
from tests.transform import laws

SIGMA, Z = 2.42265, 0.108277
CYCLE_ROWS = [[0, -0.46943, 0.543647, 0.925783], [0, -0.0281766, -0.82339, 1.85157]]
PAPER = {
    to_hyper_fe: ([1, 0, 0, 0], [7.69231, 3.14157, -3.63825, -6.19563], 0.092303),
    to_hypo_fe: (
        [-0.11547, 0.0281766, 0.16151, 0.925783],
        [-0.888231, 3.35832, -2.39587, 0.925783],
        0.233421,
    ),
}


@pytest.mark.parametrize("convert", PAPER)
def test_the_papers_figures_for_me3(convert):
    model, series = cases.build("me3"), convert is to_hypo_fe
    first_row, alpha, acceptance = PAPER[convert]
    result = convert(model)
    assert type(result) is MatrixExponential
    G = np.diag([-2, -SIGMA, -SIGMA, -SIGMA]) + np.diag([2 * series, SIGMA, SIGMA], 1)
    G[3, 1] = Z * SIGMA
    np.testing.assert_allclose(result.A, G, rtol=5e-6)
    np.testing.assert_allclose(result.alpha, alpha, rtol=5e-6)

    form = block_form(host_form(model), series)
    assert form.orders.tolist() == [1, 3]
    assert form.ends.tolist() == [not series, True]
    np.testing.assert_allclose([form.rates[1], form.feedback[1]], [SIGMA, Z], rtol=5e-6)
    assert form.acceptance() == pytest.approx(acceptance, abs=1e-6)

    # The initial vector is tau W, so three laws with this matrix give W.
    taus = model.alpha + np.array([[0, 0, 0], [-0.1, 0.1, 0], [-0.1, 0.09, 0.01]])
    W = np.linalg.solve(taus, [convert(MatrixExponential(tau, model.A)).alpha for tau in taus])
    np.testing.assert_allclose(W, [first_row, *CYCLE_ROWS], atol=5e-6)
    np.testing.assert_allclose(model.A @ W, W @ result.A, atol=1e-10)


def test_hypo_fe_takes_the_best_order_of_blocks():
    me3 = cases.build("me3")
    A = np.diag([0, 0, 0, -2.5, -9.0])
    A[:3, :3] = me3.A
    model = MatrixExponential([*(0.9 * me3.alpha), 0.05, 0.05], A)
    form = block_form(host_form(model), series=True)
    rates = []
    for order in map(list, itertools.permutations(range(4))):
        G = form._replace(**{k: getattr(form, k)[order] for k in ("orders", "rates", "feedback")})
        G = G.generator()
        sylvester = np.kron(A, np.eye(6)) - np.kron(np.eye(5), G.T)
        equations = np.vstack([sylvester, np.kron(np.eye(5), np.ones(6))])
        W = np.linalg.lstsq(equations, np.append(np.zeros(30), np.ones(5)))[0].reshape(5, 6)
        rates.append(1 / np.maximum(model.alpha @ W, 0).sum())
    assert min(rates) < 0.8 * max(rates)
    assert form.acceptance() == pytest.approx(max(rates))


@pytest.mark.parametrize("series", [False, True])
def test_a_block_at_the_edge_of_the_papers_rule_absorbs(series):
    # For -1 ± i, rounding would admit four phases with a feedback of 1.
    form = block_form(host_form(cases.build("me_touching_zero")), series)
    assert form.orders.max() > 4
    assert form.feedback.max() < 0.9


@pytest.mark.parametrize("series", [False, True])
def test_rounding_does_not_make_a_vector_signed(series):
    model = MatrixExponential(*laws.in_random_basis(HyperErlang([0.3, 0.7], [2, 3], [1, 4.1])))
    form = block_form(host_form(model), series)
    assert form.is_markovian()
    assert form.acceptance() == 1


def test_close_eigenvalues_share_a_chain():
    model = laws.summed(cases.build("near_defective"), HyperErlang([1], [1], [1.00001]))
    result = to_hyper_fe(model)
    assert laws.acceptance(result) > 0.1
    laws.assert_same_law(result, model)


def test_a_cycle_that_is_almost_never_left():
    model = laws.shuffled(laws.cycle(4, 1 - 2.0**-30))
    wanted = laws.precise_sf(model, 4e10)
    assert laws.precise_sf(to_hypo_fe(model), 4e10) == pytest.approx(wanted, rel=1e-7)


def test_hopeless_cancellation_is_refused():
    model = laws.summed(HyperErlang([1], [15], [1]), HyperErlang([1], [15], [1.2]))
    with pytest.raises(ConversionError, match=r"^too ill-conditioned"):
        to_hyper_fe(model)
    assert laws.acceptance(to_hypo_fe(model)) == 1


def test_a_fast_oscillation_is_refused():
    A = [[-1, 0, 0], [0, -1, 300], [0, -300, -1]]
    with pytest.raises(ConversionError, match=r"^too large.*needs a block of"):
        to_hypo_fe(MatrixExponential([0.999, 0.0005, 0.0005], A))
