"""Every code block of the manual runs, and its links and names exist."""

import inspect
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import phjax

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.M | re.S)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p)], ids=lambda page: page.name)
def test_the_blocks_of_a_page_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    if page.name == "README.md":
        np.savetxt("trace.csv", np.random.default_rng(0).lognormal(size=2000))
    command = f'phjax() {{ {shlex.quote(sys.executable)} -m phjax "$@"; }}\n'
    namespace = {}
    for language, code in blocks(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
        elif language == "console":
            script = command + "\n".join(re.findall(r"^\$ (.*)", code, re.M))
            run = subprocess.run(["bash", "-ec", script], capture_output=True, text=True)
            assert run.returncode == 0, run.stderr
        elif language == "json":
            Path("shown.json").write_text(code)
            phjax.load("shown.json")
        else:
            # The README's installation lines run in test_install.py.
            assert (page.name, language) == ("README.md", "sh")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w-]", "", t.lower().replace(" ", "-")) for t in titles]


def test_the_interface_page_lists_every_public_name():
    text = (ROOT / "docs" / "interface.md").read_text()
    modules = ["transform", "fit", "bounded", "plot", "unconstrained", "adapters"]
    for module in (phjax, *(getattr(phjax, name) for name in modules)):
        for name in module.__all__:
            assert re.search(rf"`{name}\b", text), name
            assert inspect.getdoc(getattr(module, name)), name
