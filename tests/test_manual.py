"""Every code block of the manual runs, and its links and names exist."""

import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

import phjax
from phjax.cli import main
from tests.pages import PAGES, RECIPES, ROOT, assert_shows, blocks, pictures, text_of

# These fit or differentiate, and so take the longest to compile.
HEAVY = ("tutorial.md", "command-line.md", "fitting.md", "gradients.md", "arrivals.md")


def name_of(page):
    return page.relative_to(ROOT).as_posix()


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.thorough] * (page.name in HEAVY), id=name_of(page))
        for page in PAGES
        if blocks(page) and page not in RECIPES  # those run in test_examples.py
    ],
)
def test_the_blocks_of_a_page_run(page, tmp_path, monkeypatch, capsys):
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
        elif language != "text":
            # The README's make commands are what runs this test and the demo.
            assert (page.name, language) == ("README.md", "sh")
    if text_of(page, "text"):
        assert_shows(page, capsys.readouterr().out)
    assert all(Path(picture.name).exists() for picture in pictures(page))


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w-]", "", t.lower().replace(" ", "-")) for t in titles]


def test_the_reference_has_every_public_name_and_command():
    text = "".join(page.read_text() for page in (ROOT / "docs" / "api").glob("*.md"))
    adapters = {f"adapters.{name}" for name in dir(phjax.adapters)} - {"adapters.Draws"}
    listed = set(re.findall(r":: phjax\.([\w.]+)(?:\(\))?$", text, re.M))
    assert listed == {*dir(phjax), *adapters}
    assert set(re.findall(r":prog: phjax (\w+)", text)) == set(main.commands)


def test_the_changelog_begins_with_this_version():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    latest = re.search(r"^## (.*)", (ROOT / "CHANGELOG.md").read_text(), re.M)[1]
    assert latest == project["version"] == phjax.__version__
