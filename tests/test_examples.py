"""Every example runs. A recipe's code runs here alone, as it is the same as its example's."""

import pytest

from tests.pages import RECIPES, ROOT, assert_shows, pictures, run_python, text_of

EXAMPLES = sorted((ROOT / "examples").glob("*.py"))


@pytest.mark.parametrize("page", RECIPES, ids=lambda page: page.name)
def test_a_recipe_has_the_code_of_its_example(page):
    _, _, code = (ROOT / "examples" / f"{page.stem}.py").read_text().split('"""', 2)
    shown = text_of(page, "python")
    assert list(filter(None, shown.splitlines())) == list(filter(None, code.splitlines()))


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.name)
@pytest.mark.thorough
def test_an_example_runs_and_reports(path, tmp_path):
    printed = run_python([path], tmp_path)
    page = ROOT / "docs" / "recipes" / f"{path.stem}.md"
    if page in RECIPES:
        assert_shows(page, printed)
        assert all((tmp_path / picture.name).exists() for picture in pictures(page))
    else:
        assert printed
