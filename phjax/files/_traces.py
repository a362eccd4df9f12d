"""Traces and density tables: which column of which kind of file, and what its values must be."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple
from unicodedata import normalize

import numpy as np

from phjax._errors import Refusal
from phjax.files._cells import MONTH, WEEKDAY, quoted, tidy
from phjax.files._logs import log_column
from phjax.files._rows import MAX_LINE_LENGTH, Lines
from phjax.files._source import MIB, ZIP_MAGIC, PathOrFile, decode, naming, read_bytes
from phjax.files._table import Table
from phjax.files._values import MEND, Column, Options

MAX_TEXT_BYTES = 256 * MIB
MAX_NPY_BYTES = 1024 * MIB

# Commas within a date or a duration, which separate no columns.
_INNER_COMMA = re.compile(
    rf"(\b{MONTH} \d\d?(?=, \d{{4}}\b)|\b{WEEKDAY}(?=, \d\d? \w+ \d)|\d days?(?=, \d+:)),"
)


class Series(NamedTuple):
    """A column's values, row by row; with `timestamps`, those between its rows."""

    values: np.ndarray
    column: Column


def _open(source: PathOrFile, options: Options, wanted: int | str | None) -> Any:
    """A `Table` or `Arrays`, or the one `Column` of a log."""
    from phjax.files import _arrays  # Imports pandas.

    if options.decimal not in (None, ".", ","):
        raise Refusal(f"decimal is {options.decimal!r}; it must be '.' or ','")
    if options.skip < 0:
        raise Refusal(f"skip is {options.skip}; it is a number of lines, so cannot be negative")
    if (options.sort or options.time_format is not None) and not options.timestamps:
        raise Refusal("sorting and a time format apply only to arrival times; set timestamps")
    if options.time_format is not None and "%" not in options.time_format:
        raise Refusal(f"time_format is {options.time_format!r}; write it as '%Y%m%d %H:%M:%S'")
    data = read_bytes(source, MAX_TEXT_BYTES, "use a part of the data", MAX_NPY_BYTES)
    for magic in filter(data.startswith, _arrays.FORMATS):
        if magic != b"MATLAB " or b"MAT-file" in data[:20]:
            return _arrays.Arrays(data, magic, MAX_NPY_BYTES, options)
    is_sheet = data.startswith(ZIP_MAGIC)
    text = _arrays.sheet_as_text(data) if is_sheet else decode(data, options.encoding)
    text = re.sub(r"\x1b\[[\d;]*m", "", text) if "\x1b" in text else text  # A terminal's colours.
    if not options.time_format and _INNER_COMMA.search(text, 0, MAX_LINE_LENGTH):
        text = _INNER_COMMA.sub(r"\1", text)
    lines = Lines(text, options.skip, "\t" if is_sheet else "")
    is_log = options.timestamps and wanted in (None, 1)
    if is_log and (stamps := log_column(lines, options, wanted == 1)):
        return stamps
    if re.match(r'\s*\{\s*"', text):
        raise Refusal("this is JSON, as a model file is; data must be in columns, as in CSV")
    return Table(lines, options, wanted)


def _listing(table: Any, columns: Sequence[int] = ()) -> str:
    shown = (columns or range(len(table.example)))[:12]
    names = max(table.headers, key=lambda row: sum(map(bool, row)), default=table.example)
    listed = ", ".join(f"{j + 1} ({quoted(names[j])})" for j in shown)
    values = ", ".join(quoted(table.example[j]) for j in shown)
    return listed + ", ..." * (len(shown) == 12) + f", which hold {values}" * bool(table.headers)


def _find(table: Any, wanted: int | str) -> int:
    if isinstance(wanted, str):
        for fold in (tidy, lambda name: " ".join(normalize("NFKC", name).casefold().split())):
            for names in table.headers:
                found = [j for j, name in enumerate(names) if fold(name) == fold(wanted)]
                if len(found) > 1:
                    raise Refusal(f"{len(found)} columns are called {wanted!r}; give a number")
                if found:
                    return found[0]
        advice = "" if wanted.isascii() else "; if the names look garbled, set encoding"
        advice = advice if table.headers else "; no header names each of them, so give a number"
    elif 1 <= wanted <= len(table.example):
        return wanted - 1
    else:
        advice = "; they are numbered from 1"
    raise Refusal(f"there is no column {wanted!r} among {_listing(table)}{advice}")


def _series(column: Column, options: Options) -> Series:
    from phjax.files._times import to_seconds

    return Series(to_seconds(column, options), column)


def trace_series(source: PathOrFile, column: int | str | None, options: Options) -> Series:
    with naming(source):
        table = _open(source, options, column)
        return _intervals(table if isinstance(table, Column) else _pick(table, column), options)


def trace_and_columns(
    source: PathOrFile, column: int | str | None, others: Sequence[int | str], options: Options
) -> tuple[Series, list[Column]]:
    """A trace, and the unread cells of `others` beside it, which are no rivals to its column."""
    with naming(source):
        names = [name for name in (column, *others) if isinstance(name, str)]
        table = _open(source, options, names[0] if names else max(2, *map(int, others)))
        taken = [_find(table, name) for name in others]
        trace = _intervals(_pick(table, column, taken), options)
        return trace, [table.column(j) for j in taken]


def _pick(table: Any, column: int | str | None, taken: Sequence[int] = ()) -> Column:
    found = table.candidates() if column is None else [_find(table, column)]
    if not (found := [j for j in found if j not in taken]):
        raise Refusal("the trace needs a column of its own; set column to another one")
    if len(found) > 1:
        mend = f"write one value a line, or set column to one of {_listing(table, found)}"
        raise Refusal(f"several columns could be the trace; {mend}")
    return table.column(found[0])


def _intervals(chosen: Column, options: Options) -> Series:
    if options.timestamps and len(chosen.cells) < 2:
        raise Refusal("one timestamp gives no interval")
    values = _series(chosen, options).values
    first = np.ones(len(chosen.cells) - len(values), bool)  # A stamp that ends no interval.
    chosen.require(np.append(first, np.isfinite(values)), "is not a finite number")
    back = ("the time goes back at {}", "set sort, or mend the line")
    negative = ("is negative, which an interval cannot be", MEND)
    chosen.require(np.append(first, values >= 0), *(back if options.timestamps else negative))
    return Series(values, chosen)


def read_trace(
    source: PathOrFile,
    column: int | str | None = None,
    *,
    timestamps: bool = False,
    time_format: str | None = None,
    sort: bool = False,
    decimal: str | None = None,
    encoding: str | None = None,
    skip: int = 0,
) -> np.ndarray:
    """Read measured intervals from a table, a log, .npy, .mat, Parquet or .xlsx.

    The form of the file is found from its content: compression, encoding, separator, heading, and
    the layout of numbers, durations and dates. Blank lines and those that start with `#`, `%` or
    `//` are skipped; no other row of a table's data is. Parquet and .xlsx need the extra `tables`.

    Args:
        source: A path, or a file opened in binary mode.
        column: A name in any letter case, or a number **counted from 1**. It is not needed where no
            other column could be meant, nor for the timestamps of a log.
        timestamps: Whether the column holds arrival times. The result is then their differences,
            taken before rounding.
        time_format: Their layout in the codes of `strptime`, or "%s" for plain numbers.
        sort: Whether to put the arrival times in order first. Without it, a step back is refused.
        decimal: "." or ",", for a file that leaves it open.
        encoding: A legacy code page such as "cp1251". Only column names depend on it.
        skip: The number of opening lines to ignore.

    Returns:
        A float64 NumPy vector. Durations, dates and times of day give seconds, and plain numbers
        keep their unit.

    Raises:
        ValueError: If a cell is empty, negative or cannot be read whole, or the file has two
            readings. The message quotes the file and names the mend.

    Example:
        >>> import phjax
        >>> import io
        >>> phjax.read_trace(io.BytesIO(b"call,took\\n1,0:02:30\\n2,0:00:45\\n"), "took").tolist()
        [150.0, 45.0]
    """
    options = Options(timestamps, time_format, sort, decimal, encoding, skip)
    return trace_series(source, column, options).values


def read_density(
    source: PathOrFile, columns: Sequence[int | str] | None = None, **reading: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Rising x and the density there, from two columns such as gnuplot's `set table` writes."""
    with naming(source):
        table = _open(source, options := Options(**reading), 2)
        found = [_find(table, name) for name in columns] if columns else table.candidates()
        if len(set(found)) != 2:
            mend = f"; set columns to two of {_listing(table)}" * (len(table.example) > 1)
            raise Refusal(f"a density needs two columns of numbers, x and the density{mend}")
        for a, b in ([names[j].casefold() for j in found] for names in table.headers):
            if not columns and (b == "x" or a.startswith(("density", "pdf", "f(x)", "p(x)"))):
                found = sorted(found, reverse=True)
        (x, xs), (density, densities) = (_series(table.column(j), options) for j in found)
        if table.example[2:] in (["i"], ["o"], ["u"]):
            is_defined = np.char.strip(table.column(2).cells) != "u"
            xs.require(is_defined, "is a point that gnuplot marks as undefined", "narrow the range")
        xs.require(np.isfinite(x), "is not a finite number")
        densities.require(np.isfinite(density), "is not a finite number")
        negative = f"the density {density[np.argmin(density >= 0)]:g} is negative ({{}})"
        densities.require(density >= 0, negative)
        if x.size < 2:
            raise Refusal("a density needs at least two rows")
        direction = 1 if x[-1] > x[0] else -1
        is_in_order = np.append(True, direction * np.diff(x) > 0)
        xs.require(is_in_order, "is repeated or out of order", "give one curve, sorted by x")
        return x[::direction], density[::direction]
