"""A program written against the release keeps working."""

import io
import json

import jax
import pytest

import phjax
from tests.release import subjects
from tests.release.answers import TOLERANCE, assert_agrees, recorded

SIGNATURES = recorded("signatures")
# `prepare` makes a sampler; its constructor takes internal arrays.
SIGNATURES["Sampler"] = None


@pytest.mark.parametrize("owner", sorted({name.split(".")[0] for name in SIGNATURES}))
def test_a_signature_only_gains_optional_arguments(owner):
    instances = {type(model): model for model in map(subjects.model, subjects.MODELS)}
    for name, released in SIGNATURES.items():
        if name.split(".")[0] != owner:
            continue
        if released is None:
            # An attribute may move between a class and its instances.
            parent, _, member = name.rpartition(".")
            holder = subjects.public(parent) if parent else phjax
            assert member in dir(instances.get(holder, holder)), name
            continue
        today = subjects.signature(subjects.public(name))
        positional = [p for p in released if "POSITIONAL" in p[1]]
        assert today[: len(positional)] == positional, name
        assert [p for p in released if p not in today] == [], name
        required = [p for p in today if p[2] is None and not p[1].startswith("VAR_")]
        assert [p for p in required if p not in released] == [], name


@pytest.mark.parametrize("name", subjects.MODELS)
def test_the_leaves_keep_their_number_order_and_values(name):
    # Checkpoint libraries store a model as its leaves.
    assert_agrees(subjects.leaves(subjects.fresh(name)), recorded("leaves")[name], 1e-12)


@pytest.mark.parametrize("name", subjects.MODELS)
def test_a_model_file_opens_whole_and_is_written_alike(name, tmp_path):
    text = recorded("model_files")[name]
    model = phjax.load(io.BytesIO(text.encode()))
    assert jax.tree.structure(model) == jax.tree.structure(subjects.model(name))
    assert_agrees(subjects.leaves(model), recorded("leaves")[name], 1e-12)
    phjax.save(model, tmp_path / "model.json")
    assert json.loads((tmp_path / "model.json").read_text()) == json.loads(text)


def test_the_commands_keep_their_flags():
    today = subjects.flags()
    for command, flags in recorded("flags").items():
        assert set(flags) <= set(today[command]), command


def parsed(output):
    if not output.startswith("{"):
        return [[json.loads(cell) for cell in line.split()] for line in output.splitlines()]
    fields = json.loads(output)
    # Reasons may be reworded, and a table's measured error follows the rounding of the host.
    fields.get("prepare", {}).pop("error", None)
    return fields | {"refused": dict.fromkeys(fields.get("refused", ()))}


@pytest.mark.parametrize("command", subjects.COMMANDS)
def test_a_command_keeps_its_output(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tolerance = TOLERANCE["float32" if "float32" in command else "float64"]
    expected = parsed(recorded("commands")[command])
    assert_agrees(parsed(subjects.output(command)), expected, tolerance)
