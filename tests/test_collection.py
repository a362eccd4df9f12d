"""Workers that collect the tests at different moments must find the same ones."""

import gzip
import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.ids import readable

ROOT = Path(__file__).parent.parent


def collect(hash_seed):
    command = [sys.executable, "-m", "pytest", "--collect-only", "-q", "-m", ""]
    environment = {**os.environ, "PYTHONHASHSEED": hash_seed}
    output = subprocess.check_output(command, cwd=ROOT, env=environment, text=True)
    return [line for line in output.splitlines() if line.startswith("tests/") and "::" in line]


@pytest.mark.thorough
def test_two_collections_agree():
    # Each takes longer than the two seconds in which a zip file counts time.
    first, second = collect("1"), collect("2")
    assert len(first) > 1000
    assert first == second
    assert [name for name in first if "<lambda>" in name or " at 0x" in name] == []


def test_an_id_names_a_value_and_not_its_time_or_address():
    assert readable(gzip.compress(b"1", mtime=1)) == "gzip"
    assert readable({"source": object(), "shape": (2, 3)}) == "source=object,shape=(2,3)"
    assert readable(lambda: os.getcwd()) == "os.getcwd"
    assert readable("wait\n0.5\n") == "wait/0.5/"
