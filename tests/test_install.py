import os
import re
import subprocess
import sys
import venv
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def test_importing_phjax_and_its_reference_loads_no_jax():
    code = "import sys, phjax, phjax.reference; assert 'jax' not in sys.modules"
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT).returncode == 0


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_first_example_runs_outside_the_checkout(source, tmp_path):
    venv.create(tmp_path / "env", with_pip=True)
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}

    def python(*arguments):
        command = [tmp_path / "env" / "bin" / "python", *arguments]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)

    if source == "wheel":
        python("-m", "pip", "wheel", "--no-deps", ROOT)
    python("-m", "pip", "install", *(list(tmp_path.glob("*.whl")) or [f"git+{ROOT.as_uri()}"]))
    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S)[1]
    assert float(python("-c", example).split()[0]) == pytest.approx(27.815, abs=0.05)
    assert list((tmp_path / "env").rglob("phjax/py.typed"))
