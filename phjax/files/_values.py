"""From a column of cells to numbers, or to the differences between them."""

import decimal as exact
import re
from itertools import pairwise

import numpy as np

from phjax.files._cells import NUMBER, TO_PYTHON, is_missing, marks_that_fit, quoted, tidy
from phjax.files._table import Column

_OTHER_MARK = {".": ",", ",": "."}


def _plain_spelling(column: Column, decimal: str | None, marks_nearby: set[str]) -> list[str]:
    """The cells as Python spells numbers."""
    text = "\n".join(column.cells)
    mark = decimal or ("," if "," in text or "," in marks_nearby else ".")
    if _OTHER_MARK[mark] not in text and not re.search(r"[^-+.,\deE \n]", text, re.ASCII):
        plain = text.replace(",", ".").split("\n") if mark == "," else column.cells
        # 1,234 is ambiguous, but any one number such as 0,5 settles the matter.
        settled = decimal or "," not in text or _first_mark(column.cells) == ","
        if settled and len(plain) == len(column.cells) and _are_floats(plain):
            return plain

    cells = [tidy(cell) for cell in column.cells]
    mark = decimal or _decimal_mark(column, cells, marks_nearby)
    for i, cell in enumerate(cells):
        if not NUMBER[mark].fullmatch(cell):
            cause = f"is not a number with the decimal mark {mark!r}"
            if not marks_that_fit(cell):
                cause = "is a missing or infinite value" if is_missing(cell) else "is not a number"
            raise column.fault(i, cause)
    return "\n".join(cells).translate(TO_PYTHON[mark]).split("\n")


def _are_floats(cells: list[str]) -> bool:
    try:
        sum(map(float, cells))
    except ValueError:
        return False
    return True


def _first_mark(cells: list[str]) -> str | None:
    fits = (marks_that_fit(cell.strip()) for cell in cells if "," in cell or "." in cell)
    return next((marks.pop() for marks in fits if len(marks) == 1), None)


def _decimal_mark(column: Column, cells: list[str], marks_nearby: set[str]) -> str:
    if mark := _first_mark(cells):
        return mark
    for i, cell in enumerate(cells):
        if ("," in cell or "." in cell) and marks_that_fit(cell):
            if marks_nearby == {"," if "," in cell else "."}:
                return next(iter(marks_nearby))
            if "," in cell or "," in marks_nearby:
                raise ValueError(
                    f"line {column.lines[i]}: {quoted(cell)} may hold a decimal mark or a "
                    "thousands separator; set decimal to '.' or ','"
                )
    return "."


def numbers(column: Column, decimal: str | None, marks_nearby: set[str]) -> np.ndarray:
    plain = _plain_spelling(column, decimal, marks_nearby)
    return np.fromiter(map(float, plain), float, len(plain))


def differences(column: Column, decimal: str | None, marks_nearby: set[str]) -> np.ndarray:
    """Subtract in decimal: 1700000000.000001 has more digits than a float can keep."""
    plain = _plain_spelling(column, decimal, marks_nearby)
    with exact.localcontext(exact.Context(prec=40, traps=[])):
        steps = (float(b - a) for a, b in pairwise(map(exact.Decimal, plain)))
        return np.fromiter(steps, float, len(plain) - 1)
