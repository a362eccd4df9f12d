import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, optimize

from phjax import Coxian, GeneralizedCox
from phjax.models._lowering import arguments_of

COXIAN = Coxian([0.1, 0.5, 0.0], [2.0, 1.0, 4.0])
BRANCHED = GeneralizedCox([0.2, 0.1, 0.6], [[3.0], [], [1.0, 5.0]])
# Each with its initial vector and matrix.
DENSE = [
    (COXIAN, [0.9, 0, 0], [[-2, 1, 0], [0, -1, 1], [0, 0, -4]]),
    (BRANCHED, [0.2, 0.6, 0], [[-3, 0, 0], [0, -1, 1], [0, 0, -5]]),
]


@pytest.mark.parametrize(("model", "alpha", "A"), DENSE)
def test_functions_match_the_matrix_formulas(x64, model, alpha, A):
    alpha, A = np.array(alpha), np.array(A, float)
    np.testing.assert_allclose(model.alpha, alpha)
    np.testing.assert_allclose(model.A, A)
    U = linalg.inv(-A)
    m1, m2, m3 = (alpha @ U).sum(), 2 * (alpha @ U @ U).sum(), 6 * (alpha @ U @ U @ U).sum()
    np.testing.assert_allclose([model.mean(), model.var(), model.moment(3)], [m1, m2 - m1**2, m3])
    x, s = np.array([0, 0.3, 7]), np.array([0, 0.5 + 2j])
    np.testing.assert_allclose(model.sf(x), [(alpha @ linalg.expm(A * t)).sum() for t in x])
    transform = [1 - z * linalg.solve((z * np.eye(3) - A).T, alpha).sum() for z in s]
    np.testing.assert_allclose(model.laplace(s), transform)


def test_a_coxian_becomes_the_branches_of_figure_2():
    law = COXIAN.to_generalized()
    np.testing.assert_allclose(law.probs, [0.1, 0.45, 0, 0.45])
    assert [list(branch) for branch in law.rates] == [[], [2], [2, 1], [2, 1, 4]]


def test_traced_parameters_have_gradients():
    def mean(exit_probs, rates):
        return Coxian(exit_probs, rates).to_generalized().mean()

    by_exit, by_rate = jax.jit(jax.grad(mean, (0, 1)))(jnp.array([0.0, 0.5]), jnp.array([2.0, 1]))
    np.testing.assert_allclose([by_exit, by_rate], [[-1, -1], [-0.25, -0.5]], rtol=1e-6)


def test_a_long_chain_needs_no_matrix(x64):
    for model in Coxian(np.zeros(50_000), np.ones(50_000)), GeneralizedCox([1], [np.ones(50_000)]):
        np.testing.assert_allclose([model.mean(), model.var()], 50_000, rtol=1e-13)


def test_least_second_moment_is_what_an_optimiser_finds():
    def moments(x):
        pair = x[1] + x[2]
        return 0.2 * x[0] + 0.6 * pair, 0.4 * x[0] ** 2 + 0.6 * (pair**2 + x[1] ** 2 + x[2] ** 2)

    mean = moments([1 / 3, 1, 1 / 5])[0]
    keep_mean = {"type": "eq", "fun": lambda x: moments(x)[0] - mean}
    best = optimize.minimize(lambda x: moments(x)[1], [1, 2, 3], constraints=keep_mean, tol=1e-12)
    assert BRANCHED.least_second_moment() == pytest.approx(best.fun, rel=1e-6)
    assert BRANCHED.second_moment_bound() == pytest.approx(1.5 * mean**2, rel=1e-6)


def test_event_chain_is_absorbed_after_the_law_and_the_routing_delay():
    Q = np.asarray(BRANCHED.event_chain(100), float)
    np.testing.assert_allclose(Q[0], [-100, 20, 60, 0, 20], rtol=1e-6)
    np.testing.assert_allclose(Q.sum(1), 0, atol=1e-5)
    assert not Q[-1].any()
    time = linalg.solve(-Q[:-1, :-1], np.ones(4))[0]
    assert time == pytest.approx(float(BRANCHED.mean()) + 0.01, rel=1e-6)


@pytest.mark.parametrize("model", [COXIAN, BRANCHED])
def test_arguments_rebuild_the_model(model):
    assert jax.tree.all(jax.tree.map(np.array_equal, model, type(model)(**arguments_of(model))))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Coxian([0, 1.5], [1, 1]), r"exit_probs\[1\] is 1.5"),
        (lambda: Coxian([0, 0.5, 1], [1, 1]), "3 entries but rates has 2"),
        (lambda: GeneralizedCox([0.5, 0.5], [[1], [2, -3]]), r"rates\[1\]\[1\] is -3"),
        (lambda: GeneralizedCox([0.5, 0.6], [[1], [2]]), "sums to 1.1"),
        (lambda: GeneralizedCox([1], [1, 2]), "1 entries but rates has 2"),
        (lambda: GeneralizedCox([1], [[]]), "no stage"),
        (lambda: GeneralizedCox([1], 2), "a list for each branch"),
        (lambda: BRANCHED.event_chain(0), "routing_rate"),
        (lambda: Coxian(np.zeros(3000), np.ones(3000)).to_generalized(), "limit is 2048"),
    ],
)
def test_bad_input_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
