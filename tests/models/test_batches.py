"""A batch gives what its laws give one by one."""

import pickle
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify

import phjax
from phjax import bounded, unconstrained
from tests.batches import ARGUMENTS, batch_and_laws, dense
from tests.cases import INVALID, build

CLASSES = pytest.mark.parametrize("cls", ARGUMENTS, ids=lambda cls: cls.__name__)
# Few laws go through NumPy one by one, and many through JAX in float64.
FEW, MANY = (2, 3), (5, 8)
COUNTS = pytest.mark.parametrize("count", [4, 40], ids=["few", "many"])


def assert_same(batch, laws, function, rtol=2e-5):
    expected = np.stack([function(law) for law in laws], -1)
    np.testing.assert_allclose(np.reshape(function(batch), expected.shape), expected, rtol, 1e-7)


def assert_same_leaves(one, other):
    assert jax.tree.structure(one) == jax.tree.structure(other)
    for left, right in zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True):
        np.testing.assert_array_equal(left, right, strict=True)


@CLASSES
def test_a_batch_holds_its_laws(cls):
    batch, laws = batch_and_laws(cls, FEW)
    assert (type(batch), batch.batch_shape, laws[0].batch_shape) == (cls, FEW, ())
    assert_same_leaves(batch[1, 2], laws[5])
    assert_same_leaves(pickle.loads(pickle.dumps(batch)), batch)
    assert_same(batch, laws, lambda law: law.var())
    assert repr(batch).startswith(cls.__name__)


@pytest.mark.thorough
@CLASSES
def test_every_function_of_many_laws(cls):
    batch, laws = batch_and_laws(cls, MANY)
    assert_same_leaves(batch[4, 7], laws[-1])
    assert_same(batch, laws, lambda law: law.mean())
    assert_same(batch, laws, lambda law: law.logsf(1.5))
    assert_same(batch, laws, lambda law: law.ppf(0.7))
    assert_same(batch, laws, lambda law: law.isf(1e-60))
    np.testing.assert_allclose(jax.jit(cls.std)(batch), batch.std(), 2e-4)


def test_matrices_and_the_methods_of_single_classes():
    batch, laws = batch_and_laws(phjax.Coxian, (3,))
    assert_same(batch, laws, lambda law: law.laplace(1 + 1j))
    assert_same(batch, laws, lambda law: phjax.cost(law, "play").steps)
    np.testing.assert_array_equal(batch.A, [law.A for law in laws])
    chains = [law.to_generalized().event_chain(50.0) for law in laws]
    np.testing.assert_allclose(batch.to_generalized().event_chain(50.0), chains, 1e-6)
    rates = np.arange(1.0, 9).reshape(2, 2, 2)
    assert_same_leaves(
        phjax.GeneralizedCox.batch([0.5, 0.5], rates)[1], phjax.GeneralizedCox([0.5, 0.5], rates[1])
    )


def test_discrete_and_multivariate_laws():
    batch, laws = batch_and_laws(phjax.DiscretePhaseType, FEW)
    assert_same(batch, laws, lambda law: law.pmf(3))
    alpha, A = dense((2,), 3)
    rewards = [[1, 0], [0, 2], [1, 1]]
    batch = phjax.MultivariatePhaseType.batch(alpha, A, rewards)
    one = phjax.MultivariatePhaseType(alpha[1], A[1], rewards)
    np.testing.assert_array_equal(batch.cov()[1], one.cov())
    # Only a single law can drop the phases that earn nothing, so compare the laws.
    x = np.array([0, 0.5, 4])
    np.testing.assert_allclose(batch.marginal(0)[1].sf(x), one.marginal(0).sf(x), rtol=1e-6)


@pytest.mark.parametrize("points", [(), (3,), (2, 4), (5, 1, 1), (2, 0)], ids=str)
def test_points_broadcast_as_in_scipy(points):
    rates = np.array([[1.0], [2.0]])
    x = np.linspace(0.1, 3, int(np.prod(points))).reshape(points)
    batch = phjax.HyperExponential.batch([1.0], rates[..., None])
    np.testing.assert_allclose(batch.logsf(x), (-rates * x).astype(np.float32), 1e-5, strict=True)


def test_indexing_follows_numpy():
    high = np.arange(1.0, 7).reshape(2, 3)
    batch = bounded.Uniform.batch(0, high)
    for index in [1, -1, (..., 0), (None, 1), high > 2, ([0, 1], [2, 0]), slice(0), jnp.array(1)]:
        np.testing.assert_array_equal(batch[index].mean(), high[index] / 2)
    assert jax.jit(lambda i: batch[i, 1].high)(1) == 5
    for index in [2, (0, 0, 0)]:
        with pytest.raises(IndexError):
            jax.tree.map(jnp.asarray, batch)[index]
    with pytest.raises(ValueError, match="read-only"):
        batch[[0, 1]].high[0] = 1


def test_a_single_law_is_no_sequence():
    law = build("cyclic3")
    assert not isinstance(law, Iterable)
    assert not np.iterable(law)
    assert np.array([law, law]).shape == (2,)
    assert law
    with pytest.raises(TypeError, match="single law"):
        law[0]


def test_only_the_constructor_reads_a_column_as_a_vector():
    assert phjax.Acyclic([[0.5], [0.5]], [[1], [2]]).batch_shape == ()
    assert phjax.Acyclic.batch([[0.5], [0.5]], [[1], [2]]).batch_shape == (2,)


@COUNTS
@pytest.mark.parametrize("name", ["never_absorbs", "transposed", "negative_density"])
def test_a_concrete_bad_law_is_named(name, count):
    with pytest.raises(ValueError) as alone:
        build(name)
    case = INVALID[name]
    alpha, A = dense((count // 2, 2), len(case["args"]["A"]))
    alpha[1, 0], A[1, 0] = case["args"]["alpha"], case["args"]["A"]
    with pytest.raises(ValueError) as among:
        getattr(phjax, case["kind"]).batch(alpha, A)
    assert str(among.value) == f"law [1, 0] of the batch: {alone.value}"


@COUNTS
def test_rounding_is_judged_as_for_one_law(count):
    probs = np.tile([0.3334, 0.3334, 0.3333], (count, 1))
    phjax.HyperExponential.batch(probs, [1, 2, 3])
    probs[-1] = [0.33341234, 0.33341234, 0.33331234]
    with pytest.raises(ValueError, match=rf"law \[{count - 1}\] .* probs sums to 1.0001"):
        phjax.HyperExponential.batch(probs, [1, 2, 3])
    half = jnp.asarray(probs, jnp.bfloat16)
    one = phjax.HyperExponential(half[0], [1, 2, 3])
    np.testing.assert_allclose(phjax.HyperExponential.batch(half, [1, 2, 3]).probs[0], one.probs)


def test_valid_laws_are_not_checked_one_by_one(monkeypatch):
    monkeypatch.setattr("phjax.models._mapping.laws_at", None)
    probs = np.tile([0.3334, 0.3334, 0.3333], (5000, 1))
    assert phjax.HyperExponential.batch(probs, [1, 2, 3]).batch_shape == (5000,)


@COUNTS
def test_a_law_beyond_float32_is_named(count):
    rates = np.ones((count, 3))
    rates[2, 1] = 1e-40
    with pytest.raises(ValueError, match=r"law \[2\] of the batch: float32 holds"):
        phjax.HyperExponential.batch([0.5, 0.25, 0.25], rates).pdf(1.0)


def test_a_traced_bad_law_is_nan_alone():
    def total(rates):
        values = phjax.HyperExponential.batch([1.0], rates).logsf(2.0)
        return values.sum(), values

    rates = jnp.array([[1.0], [-1.0], [3.0]])
    slopes, values = jax.jit(jax.grad(total, has_aux=True))(rates)
    np.testing.assert_allclose(values, [-2, np.nan, -6], 1e-6)
    np.testing.assert_allclose(slopes[::2, 0], [-2, -2], 1e-6)
    assert "it must be positive" in checkify.checkify(jax.jit(total))(rates)[0].get()


def test_a_concrete_argument_is_checked_beside_a_traced_one():
    with pytest.raises(ValueError, match=r"law \[1\] of the batch: probs sums to 2"):
        jax.jit(lambda rates: phjax.HyperExponential.batch([[1.0], [2.0]], rates))(jnp.ones(1))


@COUNTS
def test_float64_input_keeps_its_atom_and_exit_rates(count):
    small = np.linspace(1e-10, 2e-10, count)
    alpha = np.stack([1 - small, 0 * small], -1)
    A = np.tile([[-1.0, 1.0], [1.0, -1.0]], (count, 1, 1))
    A[:, 1, 1] -= small
    batch = phjax.PhaseType.batch(alpha, A)
    np.testing.assert_allclose(jax.jit(lambda laws: laws.mean())(batch), 2 / small, 1e-5)
    atoms = jax.jit(lambda rates: phjax.HyperExponential.batch(alpha, rates).cdf(0.0))(jnp.ones(2))
    np.testing.assert_allclose(atoms, small, 1e-5)


@COUNTS
def test_float64_ends_keep_their_width(count):
    high = 1e6 + np.linspace(0.3, 0.4, count)
    batch, one = bounded.Uniform.batch(1e6 + 0.01, high), bounded.Uniform(1e6 + 0.01, high[1])
    assert_same_leaves(batch[1], one)


def test_a_model_from_vmap_is_a_batch_and_a_batch_goes_into_vmap():
    alpha, A = dense((4,), 3)
    batch, mapped = phjax.PhaseType.batch(alpha, A), jax.vmap(phjax.PhaseType)(alpha, A)
    assert mapped.batch_shape == (4,)
    np.testing.assert_allclose(mapped.mean(), batch.mean(), 1e-5)
    np.testing.assert_allclose(jax.vmap(phjax.PhaseType.mean)(batch), batch.mean(), 1e-5)


def test_chunks_keep_the_laws_in_order():
    rates = np.linspace(1, 2, 33_001)
    means = jax.jit(lambda rates: phjax.HyperExponential.batch([1.0], rates).mean())(rates[:, None])
    np.testing.assert_allclose(means, 1 / rates, 1e-6)


def test_free_arrays_with_leading_axes():
    logits, log_rates = np.random.default_rng(0).normal(size=(2, 4, 3, 3))
    batch = unconstrained.to_phase_type((logits[0, :, None], log_rates))
    one = unconstrained.to_phase_type((logits[0, 2], log_rates[1]))
    assert batch.batch_shape == (3, 4)
    np.testing.assert_allclose(batch[2, 1].A, one.A, 1e-6)
    np.testing.assert_allclose(batch[2, 1].alpha, one.alpha, 1e-6)
    assert unconstrained.to_phase_type((logits[0, :1], log_rates[0])).batch_shape == ()


BATCH = phjax.Acyclic.batch([0.5, 0.5], [[1, 2], [2, 3], [3, 4]])
REFUSED = {
    "prepare": (lambda: phjax.prepare(BATCH), "takes one law"),
    "chunks": (lambda: phjax.chunks(jax.random.key(0), BATCH), "takes one law"),
    "table": (lambda: phjax.sample(jax.random.key(0), BATCH, method="table"), "is a batch"),
    "transform": (lambda: phjax.transform.to_monocyclic(BATCH), "takes one law"),
    "free": (lambda: unconstrained.from_phase_type(BATCH), "takes one law"),
    "points": (lambda: BATCH.pdf([1, 2]), "do not broadcast against batch_shape"),
    "axes": (lambda: phjax.Acyclic.batch(np.ones((2, 1)), np.ones((3, 1))), "do not broadcast"),
    "sizes": (lambda: phjax.Acyclic.batch([1.0], np.ones((3, 2))), "must agree"),
    "orders": (lambda: phjax.HyperErlang.batch([1, 0], np.ones((3, 2)), [1, 0.5]), "share their"),
    "constructor": (lambda: phjax.Acyclic([1, 0], np.ones((3, 2))), r"\.batch"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_refusals(name):
    call, message = REFUSED[name]
    with pytest.raises(ValueError, match=message):
        call()


def test_a_batch_is_neither_saved_nor_plotted(tmp_path):
    with pytest.raises(ValueError, match="saving takes one law"):
        phjax.save(BATCH, tmp_path / "laws.json")
    plot = pytest.importorskip("phjax.plot")
    for name in plot.__all__:
        with pytest.raises(ValueError, match="takes one law"):
            getattr(plot, name)(BATCH, *[np.ones(9)] * (name == "qq"))
