import copy
import io
import json
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import phjax
from phjax.files import _models
from tests.cases import DISTRIBUTIONS, INVALID, PROCESSES, build

KEPT = {path.stem: path for path in sorted(Path(__file__).with_name("format1").iterdir())}
# The mean of each kept file, worked out by hand. They pin what its fields mean in format 1.
MEANS = {
    "PhaseType": 0.5 * (1 / 2 + 1 / 8) + 0.25 / 4,
    "HyperExponential": 0.5,
    "HyperErlang": 2,
    "Acyclic": 1,
    "Monocyclic": 4,
    "Coxian": 1.25,
    "GeneralizedCox": 0.25 + 0.25 * 0.75,
    "MatrixExponential": 1.5,
    "MarkovArrivalProcess": 1 / 4,
    "RationalArrivalProcess": 4 / 9,
    "Uniform": 2.5,
    "Exponential": 2,
    "Normal": stats.truncnorm(-2.5, 2.5, 4, 2).mean(),
    "Gamma": 7,
    "Weibull": 7,
    "Tabulated": 0.5 + 5 / 4,
    "Truncated": 3.5,
    "DiscretePhaseType": 0.5 * (2 + 4 / 2) + 0.25 * 4,
    "MultivariatePhaseType": [0.5 / 2 + 2 * 0.5 / 4, 4 * 0.5 / 4],
}
GOOD = '{"kind": "PhaseType", "alpha": [0.5, 0.5], "A": [[-2, 1], [0, -4]]}'


def load(content):
    return phjax.load(io.BytesIO(content.encode() if isinstance(content, str) else content))


def through_a_file(model, tmp_path):
    phjax.save(model, tmp_path / "model.json")
    return phjax.load(tmp_path / "model.json")


def assert_identical(model, other):
    """Samples are a function of the key and this pytree, so they are then the same too."""
    assert jax.tree.structure(model) == jax.tree.structure(other)
    for a, b in zip(jax.tree.leaves(model), jax.tree.leaves(other), strict=True):
        np.testing.assert_array_equal(a, b, strict=True)


def test_every_public_model_has_a_kept_file():
    public = [getattr(module, n) for module in (phjax, phjax.bounded) for n in module.__all__]
    classes = {c.__name__ for c in public if hasattr(c, "_arguments")} - {"Distribution"}
    assert classes == set(KEPT) == set(MEANS)


@pytest.mark.parametrize("kind", KEPT)
def test_format_1(kind, tmp_path):
    model = phjax.load(KEPT[kind])
    assert type(model).__name__ == kind
    law = model.marginal() if kind.endswith("Process") else model
    assert law.mean().tolist() == pytest.approx(MEANS[kind], rel=1e-6)
    assert_identical(model, through_a_file(model, tmp_path))
    assert json.loads((tmp_path / "model.json").read_text()) == json.loads(KEPT[kind].read_text())


@pytest.mark.parametrize(
    "kind",
    [k if k == "HyperExponential" else pytest.param(k, marks=pytest.mark.slow) for k in KEPT],
)
def test_the_same_samples_for_a_key(kind, tmp_path):
    model, key = phjax.load(KEPT[kind]), jax.random.key(1)
    draw = phjax.arrivals if kind.endswith("Process") else phjax.sample
    assert_identical(draw(key, model, 50), draw(key, through_a_file(model, tmp_path), 50))


@pytest.mark.parametrize("name", [*DISTRIBUTIONS, *PROCESSES])
def test_no_digit_is_lost(name, tmp_path):
    assert_identical(build(name), through_a_file(build(name), tmp_path))


@pytest.mark.parametrize(
    "make",
    [
        lambda f: phjax.HyperExponential(f([0.1, 0.2, 0.7]), [1 / 3, 2, 3]),
        lambda f: phjax.GeneralizedCox(f([0.3, 0.7]), [[], f([0.1, 0.7])]),
        lambda f: phjax.MarkovArrivalProcess(f([[-0.3]]), f([[0.1]]), f([[0.2]])),
        lambda f: phjax.bounded.Weibull(f(0.1), 1, f(0.7)),
    ],
)
def test_float32_arguments_stay_float32(make, tmp_path):
    model = make(np.float32)
    assert_identical(model, through_a_file(model, tmp_path))


def test_what_cannot_be_saved_leaves_the_old_file(tmp_path):
    (path := tmp_path / "model.json").write_text("old")
    with pytest.raises(ValueError, match=r"save\(model, path\)"):
        phjax.save("model.json", path)
    with pytest.raises(ValueError, match="concrete"):
        jax.jit(lambda rate: phjax.save(phjax.HyperExponential([1], [rate]), path))(1.0)
    rounded = jax.device_put(phjax.PhaseType([1, 0], [[-1, 1], [1, -1 - 1e-9]]))
    with pytest.raises(ValueError, match="float32"):
        phjax.save(rounded, path)
    assert path.read_text() == "old"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_a_file_written_by_hand(encoding):
    model = load(GOOD.replace(", ", ",\r\n").encode(encoding))
    assert model.A.tolist() == [[-2, 1], [0, -4]]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("{", '{"format": 2, "later": 1, ', "format 2 is newer"),
        ("{", '{"format": "1", ', 'format is "1"'),
        ("{", '{"format": true, ', "format is true"),
        ("PhaseType", "phasetype", "unknown kind 'phasetype'; did you mean 'PhaseType'"),
        ("PhaseType", "os.system", "unknown kind 'os.system'; expected PhaseType"),
        ("kind", "knid", "'kind' is missing .*'knid'"),
        ("alpha", "alhpa", "field 'alhpa'; did you mean 'alpha'"),
        ('"alpha": [0.5, 0.5],', "", "'alpha' is missing"),
        ("{", '{"A": 1, ', "'A' is given twice"),
        ("-4", '"-4"', r'A\[1\]\[1\] is "-4"; .* without quotes'),
        ("-4", "null", r"A\[1\]\[1\] is null"),
        ("0, -4", "false, -4", r"A\[1\]\[0\] is false"),
        ("-4", "NaN", r"A\[1, 1\] is nan"),
        ("-4", "-" + "9" * 5000, r"A\[1, 1\] is -inf"),
        ("0, -4", "-4", "one length"),
        ("]]", "]],", "line 1, .* remove the comma"),
        ("{", "// mine\n{", "no comments"),
        ("{", "[" * 10**6, "nest deeper"),
        (GOOD, "[1]", "one object"),
        (GOOD, "", "empty"),
    ],
    ids=lambda text: text[:20],
)
def test_errors_name_the_fault(old, new, message):
    with pytest.raises(ValueError, match=message):
        load(GOOD.replace(old, new))


@pytest.mark.parametrize("name", INVALID)
def test_loading_validates(name):
    case = INVALID[name]
    arguments = case.get("args") or {"matrices": case["matrices"]}
    with pytest.raises(ValueError) as built:
        build(name)
    with pytest.raises(ValueError) as loaded:
        load(json.dumps({"kind": case["kind"], **arguments}))
    assert str(loaded.value) == f"input: {built.value}"


def test_the_size_limit_holds_both_ways(monkeypatch, tmp_path):
    model = load(GOOD)
    monkeypatch.setattr(_models, "MAX_MODEL_BYTES", len(GOOD))
    assert load(GOOD).size == 2
    with pytest.raises(ValueError, match="limit"):
        load(GOOD + " ")
    with pytest.raises(ValueError, match="limit"):
        phjax.save(model, tmp_path / "model.json")


JSON = st.recursive(
    st.none() | st.booleans() | st.integers(-2, 3) | st.floats() | st.sampled_from(["", "A"]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.just("A"), inner),
    max_leaves=6,
)


@st.composite
def edited(draw):
    fields = json.loads(draw(st.sampled_from(list(KEPT.values()))).read_text())
    holder, at = fields, draw(st.sampled_from([*fields, "float32"]))
    while at != "float32" and isinstance(holder[at], list) and holder[at] and draw(st.booleans()):
        holder, at = holder[at], draw(st.integers(0, len(holder[at]) - 1))
    holder[at] = copy.deepcopy(draw(JSON))
    return json.dumps(fields)


@settings(max_examples=300)
@given(st.binary() | edited())
def test_arbitrary_content_gives_a_model_or_a_clear_error(content):
    try:
        model = load(content)
    except ValueError as error:
        assert str(error).startswith("input: ")
    else:
        assert_identical(model, load(_models.model_text(model)))


def test_single_values_may_be_boxed_as_r_writes_them(tmp_path):
    path = tmp_path / "boxed.json"
    path.write_text('{"format": [1], "kind": ["HyperExponential"], "probs": [1], "rates": [4]}')
    assert phjax.load(path).mean() == 0.25
    path.write_text('{"kind": ["Uniform"], "low": [1], "high": [3], "offset": [0.5]}')
    assert phjax.load(path).mean() == 2.5
    path.write_text('{"kind": ["Uniform", "Normal"], "low": 1, "high": 3}')
    with pytest.raises(ValueError, match="unknown kind"):
        phjax.load(path)
