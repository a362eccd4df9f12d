"""Traces and density tables, from text or .npy."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from phjax.files import _values
from phjax.files._cells import is_number, quoted, tidy
from phjax.files._npy import read_npy
from phjax.files._source import MIB, NPY_MAGIC, Source, decode, naming, read_bytes
from phjax.files._table import Table
from phjax.files._times import seconds_between, with_numeric_dates

MAX_TEXT_BYTES = 256 * MIB
MAX_NPY_BYTES = 1024 * MIB


class Series(NamedTuple):
    """One column of a file, with what is needed to say where a value came from."""

    values: np.ndarray
    places: Sequence[int]
    unit: str  # What `places` counts.
    origin: str

    def require(self, holds: np.ndarray, complaint: str) -> None:
        if not holds.all():
            i = int(np.argmin(holds))
            raise ValueError(f"{self.unit} {self.places[i]}: {complaint.format(self.values[i])}")


class _TextColumns:
    def __init__(self, table: Table, decimal: str | None) -> None:
        self.table, self.decimal = table, decimal
        self.headers, self.example = table.headers, table.example
        self.candidates = table.candidates

    def series(self, j: int, timestamps: bool) -> Series:
        table = self.table
        parts = table.time_columns(j) if timestamps else [j]
        j, column = parts[0], table.column(parts[0], len(parts))
        if is_number(table.example[j]) or (j not in table.value_columns and not timestamps):
            convert = _values.differences if timestamps else _values.numbers
            values = convert(column, self.decimal, table.decimal_marks())
        elif timestamps:
            values = seconds_between(column)
        else:
            raise ValueError(
                f"line {column.lines[0]}: {quoted(column.cells[0])} is a time, not a number; "
                "set timestamps to take the intervals between such times"
            )
        origin = f"column {j + 1}, lines {column.lines[0]} to {column.lines[-1]}"
        if table.heading:
            origin += f", below a heading that ends on line {table.heading[-1][0]}"
        return Series(values, column.lines[timestamps:], "line", origin)


class _ArrayColumns:
    def __init__(self, data: bytes) -> None:
        array = read_npy(data)
        if not array.size:
            raise ValueError("there is no data: the array is empty")
        if array.ndim > 2:
            raise ValueError(f"the array has shape {array.shape}; save one or two dimensions")
        names = array.dtype.names
        self.headers = [list(names)] if names else []
        if names:
            self.columns = [array[name].ravel() for name in names]
        else:
            self.columns = list(array.reshape(1, -1) if 1 in array.shape[:1] else _by_column(array))
        self.example = [str(column[0]) for column in self.columns]

    def candidates(self, times: bool) -> list[int]:
        return list(range(len(self.columns)))

    def series(self, j: int, timestamps: bool) -> Series:
        values = self.columns[j]
        if values.dtype.kind not in ("iufmM" if timestamps else "iufm"):
            advice = "set timestamps" if values.dtype.kind == "M" else "save real numbers"
            raise ValueError(f"the array holds {values.dtype}; {advice}")
        with np.errstate(all="ignore"):
            if timestamps and values.dtype.kind in "iu":  # Exact, and safe from wrapping round.
                values = values.astype(object)
            values = np.diff(values) if timestamps else values
            if values.dtype.kind == "m":
                if np.datetime_data(values.dtype)[0] in "YM":
                    raise ValueError("years and months vary in length; save days or seconds")
                values = values / np.timedelta64(1, "s")
            places = range(timestamps, len(values) + timestamps)
            return Series(values.astype(float), places, "index", f"column {j + 1}")


def _by_column(array: np.ndarray) -> np.ndarray:
    if array.ndim == 2 and array.shape[1] > 1000:
        raise ValueError(f"the array has shape {array.shape}; save it with one value a row")
    return np.atleast_2d(array.T)


_Columns = _TextColumns | _ArrayColumns


def _open(
    source: Source,
    least_width: int,
    decimal: str | None,
    encoding: str | None,
    skip: int,
    timestamps: bool = False,
) -> _Columns:
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal is {decimal!r}; it must be '.' or ','")
    if skip < 0:
        raise ValueError(f"skip is {skip}; it is a number of lines, so cannot be negative")
    data = read_bytes(source, MAX_TEXT_BYTES, "use a part of the data", MAX_NPY_BYTES)
    if data.startswith(NPY_MAGIC):
        if skip:
            raise ValueError("skip counts lines of text; slice the array instead")
        return _ArrayColumns(data)
    text = decode(data, encoding)
    if re.match(r'\s*\{\s*"', text):
        raise ValueError("this is JSON, as a model file is; data must be in columns, as in CSV")
    text = with_numeric_dates(text) if timestamps else text
    return _TextColumns(Table(text, decimal, skip, least_width), decimal)


def _listing(columns: _Columns) -> str:
    labels = max(columns.headers, key=lambda names: sum(map(bool, names)), default=columns.example)
    shown = [f"{j} ({quoted(label)})" for j, label in enumerate(labels[:12], 1)]
    return ", ".join(shown) + ", ..." * (len(labels) > 12)


def _find(columns: _Columns, wanted: int | str) -> int:
    if isinstance(wanted, str):
        for fold in (tidy, _folded):
            for names in columns.headers:
                found = [j for j, name in enumerate(names) if fold(name) == fold(wanted)]
                if len(found) > 1:
                    raise ValueError(f"{len(found)} columns are called {wanted!r}; give a number")
                if found:
                    return found[0]
        advice = "" if wanted.isascii() else "; if the names look garbled, set encoding"
        if not columns.headers:
            advice = "; no header names each of them, so give a number"
    elif 1 <= wanted <= len(columns.example):
        return wanted - 1
    else:
        advice = "; they are numbered from 1"
    raise ValueError(f"there is no column {wanted!r} among {_listing(columns)}{advice}")


def _name_of(columns: _Columns, j: int, wanted: int | str | None) -> str | None:
    """The wanted name as the file spells it."""
    spellings = (names[j] for names in columns.headers if isinstance(wanted, str))
    return next((name for name in spellings if _folded(name) == _folded(str(wanted))), None)


def _folded(name: str) -> str:
    return " ".join(tidy(name).casefold().split())


def _width_for(column: int | str | None) -> int:
    return 1 if column is None or isinstance(column, str) else column


def trace_series(
    source: Source,
    column: int | str | None,
    timestamps: bool,
    decimal: str | None,
    encoding: str | None,
    skip: int,
) -> Series:
    with naming(source):
        columns = _open(source, _width_for(column), decimal, encoding, skip, timestamps)
        found = columns.candidates(timestamps) if column is None else [_find(columns, column)]
        if len(found) > 1:
            raise ValueError(
                "several columns could be the trace; write one value a line, or set column to "
                f"one of {_listing(columns)}"
            )
        if isinstance(columns, _TextColumns):
            columns.table.refuse_words_below_header(found[0], _name_of(columns, found[0], column))
        series = columns.series(found[0], bool(timestamps))
        if not series.values.size:
            raise ValueError("one timestamp gives no interval")
        series.require(np.isfinite(series.values), "{} is not a finite number")
        backwards = "the time goes back (a step of {:g}); sort the rows, or mend the line"
        negative = "{:g} is negative, which an interval cannot be"
        series.require(series.values >= 0, backwards if timestamps else negative)
        return series


def read_trace(
    source: Source,
    column: int | str | None = None,
    *,
    timestamps: bool = False,
    decimal: str | None = None,
    encoding: str | None = None,
    skip: int = 0,
) -> np.ndarray:
    """Read measured intervals from text, CSV, TSV or .npy, compressed or not, as float64.

    The separator, header, encoding and decimal mark are found from the content. A row that cannot
    be read, or could be read in two ways, raises a ValueError that names its line.

    Args:
        source: A path, or a file opened in binary mode.
        column: A name from the header, or a number **counted from 1**. Not needed where only
            one column holds numbers.
        timestamps: The column holds arrival times; return the intervals between them, which
            are in seconds for dates and times of day.
        decimal: "." or ",", for a file that leaves it open.
        encoding: A legacy code page such as "cp1251". Only column names depend on it.
        skip: The number of opening lines to ignore.
    """
    return trace_series(source, column, timestamps, decimal, encoding, skip).values


def read_density(
    source: Source,
    columns: Sequence[int | str] | None = None,
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    skip: int = 0,
) -> tuple[np.ndarray, np.ndarray]:
    """Rising x and the density there, from two columns such as gnuplot's `set table` writes."""
    with naming(source):
        table = _open(source, 2, decimal, encoding, skip)
        found = [_find(table, name) for name in columns] if columns else table.candidates(False)
        if len(set(found)) != 2:
            raise ValueError(
                "a density needs two columns of numbers, x and the density"
                + (f"; set columns to two of {_listing(table)}" if len(table.example) > 1 else "")
            )
        if not columns and any(_names_x_second(names, *found) for names in table.headers):
            found.reverse()
        x, density = (table.series(j, False) for j in found)
        if isinstance(table, _TextColumns) and table.example[2:] in (["i"], ["o"], ["u"]):
            flags = np.array([cell.strip() for cell in table.table.column(2).cells])
            x.require(flags != "u", "gnuplot marks this point as undefined; narrow the range")
        for series in (x, density):
            series.require(np.isfinite(series.values), "{} is not a finite number")
        density.require(density.values >= 0, "the density {:g} is negative")
        if x.values.size < 2:
            raise ValueError("a density needs at least two rows")
        direction = 1 if x.values[-1] > x.values[0] else -1
        x.require(
            np.append(True, direction * np.diff(x.values) > 0),
            "x = {:g} is repeated or out of order; the file must hold one curve, sorted by x",
        )
        return x.values[::direction], density.values[::direction]


def _names_x_second(names: list[str], first: int, second: int) -> bool:
    a, b = names[first].casefold(), names[second].casefold()
    return b == "x" or a.startswith(("density", "pdf", "f(x)", "p(x)"))
