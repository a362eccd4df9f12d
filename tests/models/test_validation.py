import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify

import phjax
from tests.cases import DISTRIBUTIONS, INVALID, build

KEY = jax.random.key(0)
ALPHA, A = [0.5, 0.5], [[-2.0, 1.0], [0.0, -1.0]]
CAUSES = {
    "never_absorbs": r"phase \[1\] of A has no path to absorption",
    "transposed": r"row \[1\] of A sums to 1;.*transposed",
    "alpha_above_one": "alpha sums to 1.2",
    "negative_alpha": r"alpha\[1\] is -1.*MatrixExponential",
    "wrong_size": "alpha has 3 entries.*2 by 2",
    "unstable": "eigenvalue with real part 0.5",
    "negative_density": "negative density at x = 0,.*up to about x = 0.2[89]",
}


@pytest.mark.parametrize("name", INVALID)
def test_invalid_cases_are_refused_with_their_cause(name):
    with pytest.raises(ValueError, match=CAUSES[name]):
        build(name)


@pytest.mark.parametrize(
    ("kind", "arguments", "cause"),
    [
        ("PhaseType", ([np.nan, 0.5], A), r"alpha\[0\] is nan"),
        ("PhaseType", (ALPHA, [[-np.inf, 1], [0, -1]]), r"A\[0, 0\] is -inf"),
        ("PhaseType", ([], [[]]), "alpha is empty"),
        ("PhaseType", (ALPHA, np.array(A) + 0j), "A is complex"),
        ("PhaseType", (ALPHA, [[-1, 1], [-1]]), "rows have one length"),
        ("PhaseType", (["a", "b"], A), "alpha must hold real numbers"),
        ("PhaseType", (None, A), "alpha must hold real numbers"),
        ("PhaseType", ([1, 0], [[-1, 1], [0, 0]]), "absorbing state"),
        ("PhaseType", ([1], [[-1, 1], [0, 0]]), "absorbing state"),
        ("PhaseType", (ALPHA, -np.array(A)), "sign of A reversed"),
        ("PhaseType", (ALPHA, [[-1, 1.0001], [0, -1]]), r"row \[0\] of A sums to 0.0001"),
        ("PhaseType", ([ALPHA, ALPHA], A), "alpha must be a vector"),
        ("HyperExponential", (ALPHA, [1, 0]), r"rates\[1\] is 0; it must be positive"),
        ("HyperExponential", (ALPHA, [1]), "probs has 2 entries but rates has 1"),
        ("HyperErlang", (ALPHA, [1, 2.5], [1, 1]), r"orders\[1\] is 2.5"),
        ("HyperErlang", (ALPHA, [0, 2], [1, 1]), r"orders\[0\] is 0"),
        ("HyperErlang", ([1], [10**9 + 1], [1]), "from 1 to 1e9"),
        ("Monocyclic", (ALPHA, [2], [1], [1]), r"feedback\[0\] is 1"),
        ("Monocyclic", (ALPHA, [3], [1], [0]), "orders sum to 3"),
    ],
)
def test_bad_arguments_are_named(kind, arguments, cause):
    with pytest.raises(ValueError, match=cause):
        getattr(phjax, kind)(*arguments)


def dipping(depth):
    """A density proportional to exp(-x) (1 - depth cos(x)), shifted so that x = 0 is a peak."""
    weights = np.array([1, 0, depth / 2])
    return weights / weights.sum(), DISTRIBUTIONS["me_touching_zero"]["args"]["A"]


def test_a_narrow_negative_dip_is_found_but_touching_zero_is_valid():
    phjax.MatrixExponential(*dipping(1.0))
    phjax.MatrixExponential(*(np.round(part, 6).astype(np.float32) for part in dipping(1.0)))
    with pytest.raises(ValueError, match=r"negative density at x = 3\.1"):
        phjax.MatrixExponential(*dipping(1.0005))


def test_printed_rounding_is_accepted_and_removed(x64):
    model = phjax.PhaseType([0.666667, 0.333334], [[-1, 1.000005], [0, -1]])
    np.testing.assert_allclose(model.laplace(0.0), 1, rtol=1e-14)
    np.testing.assert_array_equal(model.alpha, [0.666667, 0.333334])


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_any_kind_of_array_is_taken_and_float64_is_kept():
    for alpha, matrix in [(np.matrix([1, 0]), np.matrix(A)), (jnp.array([[1, 0]]), jnp.array(A))]:
        assert phjax.PhaseType(alpha, matrix).mean() == 1
    assert phjax.HyperExponential([1], [0.1]).rates[0] == 0.1


def test_a_model_is_immutable_and_copies():
    rates = np.array([1.0, 2.0])
    model = phjax.HyperExponential(ALPHA, rates)
    rates[0] = 9
    phjax.sample(KEY, model)
    for twin in (model, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert repr(twin) == "HyperExponential(probs=[0.5, 0.5], rates=[1, 2])"
    with pytest.raises(AttributeError, match="immutable"):
        model.rates = rates
    with pytest.raises(ValueError, match="read-only"):
        model.rates[0] = 9


def test_a_model_changed_as_a_pytree_is_validated_when_used():
    with pytest.raises(ValueError, match="alpha sums to 2"):
        phjax.sample(KEY, jax.tree.map(lambda x: 2 * x, phjax.PhaseType(ALPHA, A)))


def test_a_concrete_argument_is_checked_beside_a_traced_one():
    with pytest.raises(ValueError, match=r"alpha sums to 1\.2"):
        jax.jit(lambda matrix: phjax.PhaseType([0.6, 0.6], matrix).mean())(jnp.array(A))


def test_a_model_beyond_float32_is_refused_there():
    with pytest.raises(ValueError, match=r"float32 holds.*time unit"):
        phjax.sample(KEY, phjax.HyperExponential([1], [1e-50]))
    assert phjax.sample(KEY, phjax.HyperExponential([1, 1e-50], [1, 2])) > 0


@pytest.mark.mostly_thorough("None")
@pytest.mark.parametrize("method", [None, "play"])
def test_traced_bad_input_gives_nan_and_a_checkify_message(method):
    def draw(alpha, matrix):
        return phjax.sample(KEY, phjax.PhaseType(alpha, matrix), 4, method=method)

    checked = jax.jit(checkify.checkify(draw))
    for alpha, matrix, cause in [
        (ALPHA, [[-1.0, 1], [1, -1]], "no path to absorption"),
        (ALPHA, [[-2.0, 0], [2, -1]], "of A sums to 1"),
        ([0.6, 0.6], A, "alpha sums to 1.2"),
        (ALPHA, [[np.nan, 0], [0, -1]], "is nan"),
    ]:
        error, x = checked(jnp.array(alpha), jnp.array(matrix))
        assert np.isnan(x).all()
        assert cause in error.get()
    error, x = checked(jnp.array(ALPHA), jnp.array(A))
    assert error.get() is None
    assert (x > 0).all()


@pytest.mark.thorough
def test_a_traced_negative_density_gives_nan():
    density = jax.vmap(lambda alpha: phjax.MatrixExponential(alpha, [[-1, 0], [0, -2]]).pdf(1.0))
    valid, invalid = density(jnp.array([[2.0, -1], [3, -2]]))
    assert valid == pytest.approx(2 * np.exp(-1) - 2 * np.exp(-2), rel=1e-5)
    assert np.isnan(invalid)


def test_a_copy_is_as_immutable_as_its_original():
    with pytest.raises(ValueError, match="read-only"):
        copy.deepcopy(phjax.PhaseType([1], [[-1]])).A[0, 0] = -2


def test_even_the_zeroth_moment_of_a_traced_invalid_law_is_nan():
    mass = jax.vmap(lambda rate: phjax.HyperExponential(1, rate).moment(0))(np.array([2.0, -2.0]))
    np.testing.assert_array_equal(mass, [1, np.nan])
