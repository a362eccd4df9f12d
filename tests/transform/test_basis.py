import jax
import numpy as np
import pytest

from phjax import MatrixExponential, PhaseType
from phjax.transform import ConversionError, similarity
from tests import cases
from tests.transform.laws import assert_same_law, jumps, mixed

PAPER_B = np.array([[1.04, 0, -0.04], [0, 1, 0], [0, 0, 1]])


def test_the_papers_transform():
    model = cases.build("cyclic3")
    result = similarity(model, PAPER_B)
    assert type(result) is PhaseType
    np.testing.assert_allclose(result.alpha, [0.728, 0.1, 0.172])
    D = [[-0.9, 0.865385, 0.0153846], [1.56, -2, 0.44], [2.6, 0, -3.1]]
    np.testing.assert_allclose(result.A, D, atol=5e-7)
    np.testing.assert_allclose([jumps(model), jumps(result)], [39.861538, 36.720923], atol=5e-7)


@pytest.mark.parametrize("name", ["cyclic3", "cyclic3_nanoseconds"])
def test_out_of_the_markovian_forms_and_back(name):
    model = cases.build(name)
    B = np.array([[2, -0.7, -0.3], [0.3, 0.4, 0.3], [-1, 0.1, 1.9]])
    signed = similarity(model, B)
    assert type(signed) is MatrixExponential
    assert_same_law(signed, model)
    back = similarity(signed, np.linalg.inv(B))
    assert type(back) is PhaseType
    np.testing.assert_allclose(back.A, model.A, rtol=1e-12)


def test_a_permutation_keeps_an_atom_and_a_rare_branch():
    model = mixed(cases.build("atom_at_zero"), PhaseType([1], [[-1e-9]]), 1e-15)
    result = similarity(model, np.eye(3)[::-1])
    np.testing.assert_allclose(result.alpha, model.alpha[::-1], rtol=1e-14)


@pytest.mark.parametrize(
    ("B", "message"),
    [
        (np.eye(2), "must be 3 by 3"),
        (2 * np.eye(3), r"row \[0\] of B sums to 2.*Divide each row"),
        (PAPER_B.T, "is B transposed"),
        (np.full((3, 3), np.nan), "must be finite"),
        (np.full((3, 3), 1 / 3), "^impossible: B is singular"),
    ],
)
def test_bad_matrices(B, message):
    with pytest.raises(ValueError, match=message):
        similarity(cases.build("cyclic3"), B)


def test_a_nearly_singular_matrix_never_gives_another_law():
    B = np.full((3, 3), 1 / 3) + 1e-10 * (np.eye(3) - 1 / 3)
    with pytest.raises(ConversionError, match=r"^too ill-conditioned"):
        similarity(cases.build("cyclic3"), B)


def test_a_traced_matrix_is_refused():
    with pytest.raises(ValueError, match="B is traced"):
        jax.jit(lambda B: similarity(cases.build("cyclic3"), B))(PAPER_B)
