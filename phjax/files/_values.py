"""From a column of cells to numbers, or to the intervals between its timestamps."""

import decimal as exact
import re
import warnings
from itertools import pairwise

import numpy as np

from phjax.files._cells import DATE, NUMBER, TO_PYTHON, is_missing, marks_that_fit, quoted, tidy
from phjax.files._table import Column

_OTHER_MARK = {".": ",", ",": "."}
_ISO = re.compile(
    r"(?:1[7-9]|2[01])\d\d-\d\d-\d\d"  # The years that nanoseconds in 64 bits can hold.
    r"(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,18})?)?(Z|[-+]\d\d(?::?\d\d)?)?)?",
    re.ASCII,
)


def _fault(column: Column, i: int, cause: str) -> ValueError:
    cell = column.cells[i].strip()
    what = f"{quoted(cell)} {cause}" if cell else "the cell is empty"
    advice = "mend the line, or put # in front of it"
    return ValueError(f"line {column.lines[i]}: {what}; {advice}")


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
            raise _fault(column, i, cause)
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


def seconds_between(column: Column) -> np.ndarray:
    """Intervals between dates or times of day, to the nanosecond."""
    cells = [cell.strip() for cell in column.cells]
    if all(map(_ISO.fullmatch, cells)):
        return _iso_intervals(column, cells)
    readings, faults = [], []
    order_is_open = any(map(re.compile(r"\d\d?[-/]").match, cells))
    for day_first in (True, False) if order_is_open else (True,):
        try:
            readings.append(_iso_intervals(column, [_as_iso(cell, day_first) for cell in cells]))
        except ValueError as fault:
            faults.append(fault)
    if not readings:
        raise faults[0]
    if not np.array_equal(readings[0], readings[-1]):
        i = int(np.argmax(readings[0] != readings[-1])) + 1
        raise ValueError(
            f"line {column.lines[i]}: {quoted(cells[i])} may have the day or the month first; "
            "write dates as 2024-01-31"
        )
    return readings[0]


def _as_iso(cell: str, day_first: bool) -> str:
    if date := DATE.match(cell):
        a, b, c = re.split(r"\D", date[0])
        day_first = day_first or "." in date[0]
        year, month, day = (a, b, c) if len(a) == 4 else (c, b, a) if day_first else (c, a, b)
        prefix, clock = f"{year}-{month:0>2}-{day:0>2}", cell[date.end() + 1 :]
    elif ":" in cell[:3]:
        prefix, clock = "2000-01-01", cell
    else:
        return cell
    clock = clock.replace(",", ".").replace("UTC", "Z").replace(" ", "")
    return f"{prefix}T{'0' * (clock[1:2] == ':')}{clock}" if clock else prefix


def _iso_intervals(column: Column, cells: list[str]) -> np.ndarray:
    zoned = None
    for i, match in enumerate(map(_ISO.fullmatch, cells)):
        if not match:
            raise _fault(column, i, "is not a time such as 2024-01-31 23:59:59.5")
        if zoned is None:
            zoned = bool(match[1])
        elif zoned != bool(match[1]):
            raise _fault(column, i, "differs from the first time in whether it has a time zone")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # NumPy warns that it converts zones to UTC.
        try:
            return np.diff(np.array(cells, "datetime64[ns]")) / np.timedelta64(1, "s")
        except ValueError:
            for i, cell in enumerate(cells):
                try:
                    np.datetime64(cell)
                except ValueError:
                    raise _fault(column, i, "is not in the calendar") from None
            raise
