"""The limits of `phjax.transform`."""

import numpy as np
from scipy import linalg

import phjax
from phjax import transform
from tests.limits.case import assert_close, limit
from tests.limits.laws import erlang_chain
from tests.transform import laws

AS_IT_IS = ".*draw from the model as it is"


@limit(128, 129, "too large: 129 phases.*128" + AS_IT_IS)
def phases_through_poles(size):
    """A birth-and-death chain has cycles, and real poles."""
    A = np.eye(size, k=1) + 0.5 * np.eye(size, k=-1) - 1.5 * np.eye(size)
    model = phjax.PhaseType(np.eye(size)[0], A)
    laws.assert_same_law(transform.to_acyclic(model), model)


@limit(400, 401, "too large: .*needs a block.*together may have 400" + AS_IT_IS)
def phases_of_blocks(total):
    """Twenty oscillations, each of which needs a block of 20 phases, or the last of 21."""
    waves = []
    for decay, order in enumerate([20] * 19 + [total - 380], start=40):
        frequency = 0.99 * decay / np.tan(np.pi / (order - 0.5))
        waves.append([[-decay, frequency], [-frequency, -decay]])
    alpha = [1 - 20e-4, *[1e-4, 0] * 20]
    model = phjax.MatrixExponential(alpha, linalg.block_diag(-1, *waves))
    result = transform.to_hyper_fe(model)
    assert result.size == 1 + total
    laws.assert_same_law(result, model)


@limit(115, 116, "too ill-conditioned: .*digits of precision.*2000" + AS_IT_IS, x64=True, slow=True)
def digits(size):
    """Each phase takes 2 digits, and one for each decade that it lies below the fastest."""
    rates = np.append(np.linspace(1, 1.5, size - 1), 1e15)
    model = phjax.Acyclic(np.full(size, 1 / size), rates)
    result = transform.to_hyper_fe(model)
    assert_close([result.mean(), result.var()], [model.mean(), model.var()], 1e-8)


@limit(1024, 1025, "too large: 1025 phases.*1024" + AS_IT_IS)
def phases_of_a_computed_chain(size):
    model = phjax.Acyclic(np.full(size, 1 / size), np.linspace(2, 1, size))
    assert_same_moments(transform.to_acyclic(model), model)


@limit(1024, 1025, "too large: 1025 phases.*1024" + AS_IT_IS)
def phases_for_similarity(size):
    model = erlang_chain(size)
    assert_same_moments(transform.similarity(model, np.eye(size)[::-1]), model)


@limit(2048, 2049, "too large: 2049 phases.*2048" + AS_IT_IS, "to_hyper_fe", megabytes=4000)
@limit(2048, 2049, "too large: 2049 phases.*2048" + AS_IT_IS, "to_hypo_fe", megabytes=4000)
def phases_of_a_dense_result(size, function):
    result = getattr(transform, function)(erlang_chain(size))
    assert_close(laws.moments(result, 2), [size, size * (size + 1) / 2], 1e-9)


@limit(
    10**7,
    10**7 + 1,
    "too large: 10000001 phases" + AS_IT_IS,
    "to_acyclic",
    x64=True,
    megabytes=2000,
)
@limit(
    10**7,
    10**7 + 1,
    "too large: 10000001 phases" + AS_IT_IS,
    "to_monocyclic",
    x64=True,
    megabytes=2000,
)
def phases_rearranged(size, function):
    result = getattr(transform, function)(phjax.HyperErlang([1.0], [size], [2.0]))
    assert_close([result.mean(), result.var()], [size / 2, size / 4], 1e-6)


@limit(3e3, 2e13, r"too ill-conditioned: .*limit is 1e\+13" + AS_IT_IS)
def condition_of_a_basis(condition):
    """Only the far side is sharp: well before it, rounding may fail the verification."""
    model = phjax.HyperExponential([0.5, 0.5], [1, 2])
    B = 0.5 + np.array([[1, -1], [-1, 1]]) / (2 * condition)
    laws.assert_same_law(transform.similarity(model, B), model)


@limit(10**7, 10**7 + 1, "it returned its input", x64=True)
def phases_for_cheapest(size):
    """Past a limit it raises nothing, and returns its input."""
    model = phjax.Monocyclic(np.eye(1, size)[0], [size], [2.0], [0.0])
    result = transform.cheapest(model)
    if result is model:
        raise ValueError("it returned its input")
    assert isinstance(result, phjax.HyperErlang)
    assert_close(result.mean(), size / 2, 1e-9)


def assert_same_moments(result, model):
    assert_close(laws.moments(result, 3), laws.moments(model, 3), 1e-8)
