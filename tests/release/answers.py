"""The recorded answers, and what it means to agree with one."""

import json
import tarfile

import pytest

from tests.release.subjects import RECORDED

TOLERANCE = {"float32": 2e-5, "float64": 1e-9}


def recorded(name):
    return json.loads((RECORDED / f"{name}.json").read_text())


def recorded_pickles(name):
    """The pickles of an archive by name, and what the release observed of each."""
    with tarfile.open(RECORDED / f"{name}.tar.xz") as archive:
        members = {entry.name: archive.extractfile(entry).read() for entry in archive}
    observed = json.loads(members.pop("observed"))
    return members, observed


def assert_agrees(found, expected, tolerance, where="answer"):
    """Floats agree to rounding and all else exactly. A mapping may have gained keys."""
    if isinstance(expected, dict):
        for name, part in expected.items():
            assert_agrees(found[name], part, tolerance, f"{where}[{name!r}]")
    elif isinstance(expected, list):
        assert len(found) == len(expected), where
        for i, part in enumerate(expected):
            assert_agrees(found[i], part, tolerance, f"{where}[{i}]")
    elif isinstance(expected, float):
        assert found == pytest.approx(expected, rel=tolerance, abs=0), where
    else:
        assert found == expected, where
