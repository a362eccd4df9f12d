import shlex

import pytest
from click.testing import CliRunner

import phjax
from phjax.cli import main
from tests.cases import build


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run the command in this process, in a folder that holds a few models."""
    monkeypatch.chdir(tmp_path)
    phjax.save(build("cyclic3"), "cyclic3.json")
    phjax.save(phjax.HyperExponential([0.25, 0.5], [1, 4]), "mix.json")
    phjax.save(build("marked_map"), "map.json")

    def run(arguments, status=0, stdin=None):
        result = CliRunner().invoke(main, shlex.split(arguments), stdin, catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    return run
