"""The pages of the manual and their code. Run as a program, it draws their pictures again."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
RECIPES = sorted((ROOT / "docs" / "recipes").glob("*.md"))


def blocks(page):
    """The language and the text of each fenced block, but for Sphinx's directives."""
    found = re.findall(r"^```(\S*)[^\n]*\n(.*?)^```", page.read_text(), re.M | re.S)
    return [(kind, text) for kind, text in found if not kind.startswith("{")]


def text_of(page, language):
    return "".join(text for kind, text in blocks(page) if kind == language)


def pictures(page):
    """Those that the page's own code draws."""
    return [page.parent / p for p in re.findall(r"\((\S*pictures/\S+\.png)\)", page.read_text())]


def run_python(arguments, folder):
    """What it prints. A process of its own lets a program configure JAX."""
    settings = os.environ | {"MPLBACKEND": "agg", "PYTHONPATH": str(ROOT)}
    command = [sys.executable, *arguments]
    return subprocess.check_output(command, cwd=folder, env=settings, text=True)


def assert_shows(page, printed):
    """The words are the same. The numbers are close, as a fit varies with the processor."""
    number, shown = r"-?\d+\.?\d*", text_of(page, "text")
    assert re.sub(number, "#", printed) == re.sub(number, "#", shown), printed
    for got, given in zip(re.findall(number, printed), re.findall(number, shown), strict=True):
        last_digit = 10.0 ** -len(given.partition(".")[2]) if "." in given else 0
        assert abs(float(got) - float(given)) <= 0.1 * abs(float(given)) + last_digit, printed


if __name__ == "__main__":
    for page in filter(pictures, PAGES):
        with tempfile.TemporaryDirectory() as folder:
            print(page.name, run_python(["-c", text_of(page, "python")], folder), sep="\n")
            for picture in pictures(page):
                shutil.copy(Path(folder, picture.name), picture)
