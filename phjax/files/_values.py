"""A column, and its cells as numbers or as the differences between them."""

import decimal as exact
import re
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from phjax._errors import Refusal
from phjax.files import _cells
from phjax.files._cells import DURATION, NUMBER, STAMP, is_missing, marks_that_fit, quoted, tidy

MEND = "mend the line, or put # in front of it"


class Options(NamedTuple):
    """Those of `read_trace`."""

    timestamps: bool = False
    time_format: str | None = None
    sort: bool = False
    decimal: str | None = None
    encoding: str | None = None
    skip: int = 0

    def stamp(self) -> re.Pattern[str]:
        """What a stamp looks like, in order to find it."""
        if self.time_format in (None, "%s"):
            return STAMP
        fields = dict.fromkeys("mdHIMSy", r"\d\d?") | dict.fromkeys("aAbBp", r"[^\W\d]+")
        fields |= {"Y": r"\d{4}", "z": r"(?:Z|[-+][\d:]+)", "Z": r"[\w/]+", "%": "%"}
        literal = re.sub(r"(\\ )+", " +", re.escape(str(self.time_format)))
        return re.compile(re.sub("%(.)", lambda field: fields.get(field[1], r"\d+"), literal))

    def is_time(self, cell: str) -> bool:
        return bool(self.stamp().fullmatch(cell.strip("[]")) or DURATION.fullmatch(cell))

    def is_value(self, cell: str) -> bool:
        return _cells.is_number(cell) or self.is_time(cell)


class Column(NamedTuple):
    cells: Any  # A list of the file's own text, or an array.
    places: Sequence[int]  # Lines, or the range of an array.
    origin: str
    name: str = ""
    marks: frozenset[str] = frozenset()  # The decimal marks that other cells need.
    skipped: int = 0  # Comment lines among the rows.

    def fault(self, i: int, cause: str, mend: str = MEND) -> Refusal:
        """`cause` follows the cell's text, or holds {} in its place."""
        cell, is_line = str(self.cells[i]).strip(), not isinstance(self.places, range)
        shown = quoted(cell) if isinstance(self.cells, list) else cell
        what = cause.replace("{}", shown) if "{}" in cause else f"{shown} {cause}"
        what = (what if cell else "the cell is empty") + f"; {mend}" * (is_line or mend != MEND)
        return Refusal(f"{'line' if is_line else 'index'} {self.places[i]}: {what}")

    def require(self, holds: np.ndarray, cause: str, mend: str = MEND) -> None:
        if not holds.all():
            raise self.fault(int(holds.argmin()), cause, mend)


def _plain_spelling(column: Column, decimal: str | None) -> list[str]:
    """The cells as Python spells numbers."""
    text = "\n".join(column.cells)
    mark = decimal or _decimal_mark(column, text)
    other = ".,".replace(mark, "")
    is_plain = not text.encode(errors="replace").translate(
        None, f"-+0123456789eE \n{mark}".encode()
    )
    if is_plain and text.count("\n") < len(column.cells):
        plain = text.replace(",", ".").split("\n") if mark == "," else column.cells
        try:
            sum(map(float, plain))
            return plain
        except ValueError:
            pass
    cells = [tidy(cell) for cell in column.cells]
    for i, cell in enumerate(cells):
        if not NUMBER[mark].fullmatch(cell) and cell.lower() not in ("inf", "infinity"):
            cause = "is a missing value" if is_missing(cell) else "is not a number"
            raise column.fault(i, cause + f" with the decimal mark {mark!r}" * (other in cell))
    spelling = str.maketrans(f"{mark}dD", ".ee", f"{other} '\u2019")
    return "\n".join(cells).translate(spelling).split("\n")


def _decimal_mark(column: Column, text: str) -> str:
    """1,234 is ambiguous, but any one number such as 0,5 settles the matter."""
    marked = (i for i, cell in enumerate(column.cells) if "," in cell or "." in cell)
    doubtful = None
    for i in marked:
        if len(fits := marks_that_fit(tidy(column.cells[i]))) == 1:
            return fits.pop()
        doubtful = i if fits and doubtful is None else doubtful
    used = {mark for mark in ".," if mark in text}
    if doubtful is None or "," not in used | column.marks:
        return "."
    if used == column.marks == {","}:
        return ","
    cause = "may hold a decimal mark or a thousands separator"
    raise column.fault(doubtful, cause, "set decimal to '.' or ','")


def numbers(column: Column, options: Options) -> np.ndarray:
    """Stamps are subtracted in decimal: 1700000000.000001 has more digits than a float keeps."""
    plain = _plain_spelling(column, options.decimal)
    if not options.timestamps:
        return np.fromiter(map(float, plain), float, len(plain))
    with exact.localcontext(exact.Context(prec=40, traps=[])):
        times = map(exact.Decimal, plain)
        pairs = pairwise(sorted(times) if options.sort else times)
        return np.fromiter((float(b - a) for a, b in pairs), float, len(plain) - 1)
