"""No conversion changes a law, and the check that sees to it notices small changes."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import phjax
from phjax import Acyclic, GeneralizedCox, HyperErlang, HyperExponential, PhaseType
from phjax.models._lowering import host_form
from phjax.transform import (
    ConversionError,
    cheapest,
    to_acyclic,
    to_hyper_fe,
    to_hypo_fe,
    to_monocyclic,
)
from phjax.transform._feedback_erlang import block_form
from phjax.transform._representation import representation_of
from phjax.transform._verify import verified
from tests import cases
from tests.transform import laws

CONVERSIONS = [to_acyclic, to_monocyclic, cheapest, to_hyper_fe, to_hypo_fe]
NOT_PHASE_TYPE = {"me_touching_zero", "me_concentrated9"}
COMPLEX = {"cyclic3", "cyclic3_nanoseconds", "repeated_complex", "dense8", "dense50", "me3"}
IMPOSSIBLE = {
    to_acyclic: COMPLEX | NOT_PHASE_TYPE,
    to_monocyclic: NOT_PHASE_TYPE,
    cheapest: NOT_PHASE_TYPE,
}


@pytest.mark.parametrize("convert", CONVERSIONS)
@pytest.mark.parametrize("name", [name for name in cases.DISTRIBUTIONS if name != "erlang1000"])
def test_known_answers(name, convert):
    if name in IMPOSSIBLE.get(convert, ()):
        with pytest.raises(ConversionError, match=r"^impossible"):
            convert(cases.build(name))
        return
    case, result = cases.DISTRIBUTIONS[name], host_form(convert(cases.build(name)))
    np.testing.assert_allclose([result.moment(k) for k in (1, 2, 3)], case["moments"], rtol=1e-8)
    x, sf = np.array([(point["x"], point["sf"]) for point in case["points"]]).T
    np.testing.assert_allclose(np.exp(result.log_values(x)[2]), sf, rtol=1e-7, atol=1e-22)


@settings(max_examples=40)
@given(
    model=st.builds(
        laws.random_law,
        seed=st.integers(0, 10**6),
        size=st.integers(2, 12),
        density=st.sampled_from([0.15, 0.4, 1.0]),
        acyclic=st.booleans(),
    ),
    scale=st.sampled_from([1, 1e-12, 1e12]),
    mass=st.sampled_from([1, 0.6]),
)
def test_no_conversion_changes_a_random_law(model, scale, mass):
    model = PhaseType(mass * model.alpha, scale * model.A)
    is_real = np.isreal(np.linalg.eigvals(model.A)).all()
    for convert in CONVERSIONS[0 if is_real else 1 :]:
        result = convert(model)
        laws.assert_same_law(result, model)
        if convert is cheapest:
            assert laws.jumps(result) <= laws.jumps(model) * (1 + 1e-10)


@pytest.mark.parametrize(
    "model",
    [
        HyperErlang([1], [100_000], [2]),
        Acyclic(np.eye(1, 100_000), np.full(100_000, 2)),
        GeneralizedCox([1], [np.full(100_000, 2)]),
    ],
)
def test_a_long_erlang_stays_structured(model):
    assert to_acyclic(model).size == 100_000
    assert to_monocyclic(model).orders == cheapest(model).orders == (100_000,)
    for series in False, True:
        assert block_form(host_form(model), series).orders.tolist() == [100_000]
    with pytest.raises(ConversionError, match=r"^too large"):
        to_hyper_fe(model)


@pytest.mark.parametrize("convert", CONVERSIONS)
def test_a_law_that_is_all_atom(convert):
    assert not convert(PhaseType([0, 0], [[-1, 1], [1, -2]])).alpha.any()


@pytest.mark.parametrize(
    ("probs", "rates", "message"),
    [
        ([1 - 1e-14, 1e-14], [1, 0.1], "the sf"),  # a rare branch, too light to move a moment
        ([1 - 1e-22, 1e-22], [1, 1e-4], "moment"),  # one beyond the deepest quantile
        ([1 - 1e-12, 1e-12], [1, 1e9], "the cdf"),  # a rare fast one
        ([1 - 1e-12], [1], "the cdf"),  # an atom
        ([1], [1 + 1e-8], "moment 1"),
    ],
)
def test_verification_notices(probs, rates, message):
    source = representation_of(host_form(HyperExponential(probs, rates)))
    assert verified(source, lambda: PhaseType(probs, -np.diag(rates))).size == len(probs)
    with pytest.raises(ConversionError, match="^too ill-conditioned.*" + message):
        verified(source, lambda: HyperExponential([1], [1]))


@pytest.mark.parametrize("convert", CONVERSIONS)
def test_what_cannot_be_converted(convert):
    with pytest.raises(ValueError, match="model must be a distribution; got list"):
        convert([[1]])
    with pytest.raises(ConversionError, match=r"^impossible.*not Uniform"):
        convert(phjax.bounded.Uniform(0, 1))
    with pytest.raises(ValueError, match=f"{convert.__name__} needs concrete parameters"):
        jax.jit(convert)(cases.build("cyclic3"))
