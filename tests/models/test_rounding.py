"""Rounding in parameters is accepted, and past it the error names the cause."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import phjax
from phjax.bounded import Tabulated

KEY = jax.random.key(0)
RATES = np.array([1.0, 2.0, 3.0])
PRINTED = np.array([[-0.3333, 0.1667, 0.1667], [0, -1, 0], [0, 0, -2]])
MAP, RAP = phjax.MarkovArrivalProcess, phjax.RationalArrivalProcess
LAWS = {
    "PhaseType": lambda p: phjax.PhaseType(p, -np.diag(RATES)),
    "MatrixExponential": lambda p: phjax.MatrixExponential(p, -np.diag(RATES)),
    "HyperExponential": lambda p: phjax.HyperExponential(p, RATES),
    "HyperErlang": lambda p: phjax.HyperErlang(p, [1, 2, 3], RATES),
    "GeneralizedCox": lambda p: phjax.GeneralizedCox(p, [[1], [2, 3], [4]]),
    "Acyclic": lambda p: phjax.Acyclic(p, RATES),
    "Monocyclic": lambda p: phjax.Monocyclic(p, [1, 2], [1, 2], [0, 0.5]),
}
HALVES = pytest.mark.parametrize("half", [jnp.bfloat16, jnp.float16], ids=["bfloat16", "float16"])


def printed(array, form):
    return np.vectorize(lambda x: float(format(x, form)))(array)


def random_process(rng):
    D = rng.uniform(0.2, 3, (2, 4, 4))
    D[0] -= np.diag(D.sum((0, 2)))
    return D


@pytest.mark.parametrize("name", LAWS)
def test_printed_probabilities(name):
    law, exact = LAWS[name]([0.1667, 0.1667, 0.6667]), LAWS[name](np.array([1, 1, 4]) / 6)
    assert_allclose(law.mean(), exact.mean(), rtol=2e-4)
    for wrong in [0.1667, 0.1667, 0.6673], [0.17, 0.17, 0.67]:
        with pytest.raises(ValueError, match=r"sums to 1\.0"):
            LAWS[name](wrong)


@pytest.mark.parametrize("form", [".3f", ".4f", ".4g"])
def test_printed_matrices(form):
    rng = np.random.default_rng(0)
    for _ in range(10):
        D, start = random_process(rng), printed(rng.dirichlet(np.ones(4)), ".4f")
        for kind in MAP, RAP:
            assert_allclose(kind(*printed(D, form), initial=start).rate(), MAP(*D).rate(), 1e-3)
        A = D.sum(0) - np.diag([0, 0, 0, 5])
        law = phjax.PhaseType([1, 0, 0, 0], printed(A, form))
        assert_allclose(law.mean(), np.linalg.inv(-A)[0].sum(), rtol=1e-2)


def test_a_printed_matrix_is_one_law_everywhere():
    law, mean = phjax.PhaseType([1, 0, 0], PRINTED), 1 / 0.3334 + 0.75
    traced = jax.jit(lambda A: phjax.PhaseType([1, 0, 0], A).mean())
    forms = law, phjax.transform.to_monocyclic(law), phjax.transform.to_acyclic(law)
    assert_allclose([traced(PRINTED), *(form.mean() for form in forms)], mean, rtol=1e-6)
    assert np.isnan(traced(PRINTED.round(2)))


def test_a_printed_table_and_a_true_atom():
    for end in 0.9999, 1.0001:
        assert_allclose(Tabulated([0, 0.3333, 0.6666, end], [0, 1, 2, 3]).mean(), 1.5, rtol=1e-3)
    assert_allclose(phjax.HyperExponential([0.9999], [1]).cdf(0.0), 1e-4, rtol=1e-5)


@HALVES
@pytest.mark.parametrize("name", LAWS)
def test_a_softmax_in_half_precision_has_no_atom(name, half):
    probs = jax.nn.softmax(jax.random.normal(KEY, (200, 3), half))
    assert_allclose([LAWS[name](p).moment(0) for p in np.asarray(probs[:10])], 1)
    for p in np.asarray(probs[:10]):
        assert_allclose(np.sum(LAWS[name](p).alpha), 1, rtol=1e-12)
    assert_allclose(np.sum(LAWS[name](np.array([0.5, 0.25, 0.21875], half)).alpha), 31 / 32)


@HALVES
def test_half_precision_when_traced_or_cast(half):
    probs = jax.nn.softmax(jax.random.normal(KEY, (200, 3), half))
    assert_allclose(jax.vmap(lambda p: LAWS["HyperExponential"](p).cdf(0.0))(probs), 0)
    cast = jax.tree.map(lambda x: x.astype(half), LAWS["HyperExponential"](np.ones(3) / 3))
    assert_allclose([cast.mean(), jax.jit(lambda law: law.mean())(cast)], 11 / 18, rtol=1e-6)


@HALVES
def test_matrices_in_half_precision(half):
    rng = np.random.default_rng(1)
    for _ in range(10):
        D, start = random_process(rng), rng.dirichlet(np.ones(4)).astype(half)
        for kind in MAP, RAP:
            assert_allclose(kind(*D.astype(half), initial=start).rate(), MAP(*D).rate(), 1e-2)
        A = D.sum(0) - np.diag([0, 0, 0, 5])
        law = phjax.PhaseType([1, 0, 0, 0], A.astype(half))
        assert_allclose(law.mean(), np.linalg.inv(-A)[0].sum(), rtol=0.05)


def test_what_a_difference_leaves_below_zero_is_zero():
    stray = 0.3 - 0.1 - 0.2
    assert stray < 0
    for build in LAWS.values():
        assert build([0.5, 0.5, stray]).mean() == build([0.5, 0.5, 0]).mean()
    assert phjax.Coxian([stray, 1 + 2e-16], [1, 2]).mean() == 1
    assert MAP([[-1, 1], [0, -1]], [[stray, 0], [1, 0]], initial=[1, stray]).rate() == 0.5
    assert Tabulated([stray, 1], [0, 2]).mean() == 1
    assert Tabulated.from_density([0, 1, 2], [stray, 1, stray]).mean() == 1

    def mean(rate):
        return phjax.PhaseType([1, 0], [[-1, rate], [0, -0.5]]).mean()

    assert_allclose([mean(stray), *jax.jit(jax.value_and_grad(mean))(stray)], [1, 1, 2])
    with pytest.raises(ValueError, match="cannot be negative"):
        mean(-1e-9)


@pytest.mark.parametrize(
    ("kind", "arguments", "cause"),
    [
        (phjax.PhaseType, ([1, 0, 0], PRINTED.round(2)), "more digits"),
        (phjax.PhaseType, ([1, 0], [[-1, 1.0007], [0, -2]]), "diagonal must be"),
        (phjax.PhaseType, ([1, 0, 0], (PRINTED / [[1], [10], [1]]).T), "transposed"),
        (MAP, ([[-0.33, 0.17], [1, -2]], [[0.17, 0], [0, 1]]), "more digits"),
        (MAP, ([[-1.0002]], [[1]]), "diagonal of D0"),
        (MAP, (np.eye(2), [[-2, 1], [1, -2]]), "swapped"),
        (phjax.PhaseType, (PRINTED, [1, 0, 0]), "alpha and A swapped"),
        (phjax.MatrixExponential, (-np.eye(2), [1, 0]), "alpha and A swapped"),
        (phjax.HyperExponential, ([1, 2], [0.5, 0.5]), "probs and rates swapped"),
        (phjax.HyperErlang, ([1], [0.5], [2]), "orders and rates swapped"),
        (phjax.GeneralizedCox, ([[1, 2], [3, 4]], [0.5, 0.5]), "probs and rates swapped"),
        (Tabulated, ([2, 5], [0, 1]), "probs and values swapped"),
        (phjax.PhaseType, (np.eye(2), [-np.eye(2)] * 2), "batch"),
    ],
)
def test_the_hint_names_the_cause_and_no_other(kind, arguments, cause):
    with pytest.raises(ValueError, match=cause) as caught:
        kind(*arguments)
    for other in "transposed", "batch", "swapped", "more digits":
        assert other in cause or other not in str(caught.value)
