"""From a column of dates or times of day to the intervals between them.

Cells that differ only in their digits share a layout. Each layout is parsed once, and its fields
are then read from all its cells at once.
"""

import re
from collections import defaultdict
from functools import cache
from typing import NamedTuple

import numpy as np

from phjax.files._cells import TIME, quoted
from phjax.files._rows import MAX_LINE_LENGTH
from phjax.files._table import Column

_DIGITS_TO_ZERO = bytes.maketrans(b"123456789", b"0" * 9)
_FIRST_YEAR, _LAST_YEAR = 1700, 2199
# What all cells must have, or none.
_PARTS = {"date": "a date", "zone": "a time zone", "half": "AM or PM"}

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(_MONTHS)})(?:uary|ruary|ch|il|e|y|ust|t|t?ember|ober)?\.?"
_WORDED_DATE = re.compile(
    rf"(?<![\w.:])(?:\d\d?[ /-]{_MONTH}[ /-]|{_MONTH} \d\d?,? )\d{{4}}\b", re.ASCII | re.IGNORECASE
)


def with_numeric_dates(text: str) -> str:
    """31 Jan 2024 and January 31, 2024 as 2024-1-31, which no space or comma cuts apart."""

    @cache
    def numeric(date: str) -> str:
        day, year = re.findall(r"\d+", date)
        month = _MONTHS.index(date.lstrip("0123456789 /-")[:3].lower()) + 1
        return f"{year}-{month}-{day}"

    if not _WORDED_DATE.search(text, 0, MAX_LINE_LENGTH):
        return text
    return _WORDED_DATE.sub(lambda match: numeric(match[0]), text)


class _Times(NamedTuple):
    """Whole numbers, one for each cell."""

    year: np.ndarray
    month: np.ndarray  # With the day first, where the layout leaves that open.
    day: np.ndarray
    is_open: np.ndarray
    second: np.ndarray  # From the day's start in UTC.
    nanosecond: np.ndarray
    is_on_clock: np.ndarray

    def swapped(self) -> "_Times":
        month, day = np.where(self.is_open, [self.day, self.month], [self.month, self.day])
        return self._replace(month=month, day=day)

    def days(self) -> tuple[np.ndarray, np.ndarray]:
        """Since 1970, and whether each time exists."""
        months = (12 * (self.year - 1970) + self.month - 1).astype("datetime64[M]")
        starts = np.arange(months.min(), months.max() + np.timedelta64(2, "M"))
        starts, at = starts.astype("datetime64[D]").astype(int), (months - starts[0]).astype(int)
        days = starts[at] + self.day - 1
        is_month = (self.month >= 1) & (self.month <= 12)
        return days, is_month & (self.day >= 1) & (days < starts[at + 1]) & (self.is_on_clock == 1)


def seconds_between(column: Column) -> np.ndarray:
    """Intervals between dates or times of day, to the nanosecond."""
    times = _read(column)
    in_range = (times.year >= _FIRST_YEAR) & (times.year <= _LAST_YEAR)
    if not in_range.all():
        cause = f"is outside the years {_FIRST_YEAR} to {_LAST_YEAR}"
        raise column.fault(int(in_range.argmin()), cause)
    readings = [times.days(), times.swapped().days()] if times.is_open.any() else [times.days()]
    steps = [np.diff(days) for days, exists in readings if exists.all()]
    if not steps:
        furthest = max(int(exists.argmin()) for _, exists in readings)
        raise column.fault(furthest, "is not in the calendar")
    if (differs := steps[0] != steps[-1]).any():
        i = int(differs.argmax()) + 1
        raise ValueError(
            f"line {column.lines[i]}: {quoted(column.cells[i].strip())} may have the day or the "
            "month first; write dates as 2024-01-31"
        )
    return ((86400 * steps[0] + np.diff(times.second)) * 1e9 + np.diff(times.nanosecond)) / 1e9


def _read(column: Column) -> _Times:
    # Some programs put a no-break space in front of AM.
    text = "\n".join([cell.strip().replace("\n", " ") for cell in column.cells])
    data = text.replace("\u202f", " ").replace("\xa0", " ").encode("ascii", "replace")
    codes = np.frombuffer(data, np.uint8)
    starts = np.append(0, np.flatnonzero(codes == ord("\n")) + 1)
    rows_by_layout = defaultdict(list)
    for i, layout in enumerate(data.translate(_DIGITS_TO_ZERO).split(b"\n")):
        rows_by_layout[layout].append(i)

    fields, first = np.empty((len(_Times._fields), len(starts)), np.int64), None
    for layout, rows in rows_by_layout.items():
        if not (match := TIME.fullmatch(layout.decode())):
            raise column.fault(rows[0], "is not a time such as 2024-01-31 23:59:59.5")
        first = first or match
        for part, name in _PARTS.items():
            if bool(match[part]) != bool(first[part]):
                raise column.fault(rows[0], f"differs from the first time in whether it has {name}")
        at = np.array(rows)
        for field, values in zip(fields, _fields(match, codes, starts[at]), strict=True):
            field[at] = values
    return _Times(*fields)


def _fields(layout: re.Match[str], codes: np.ndarray, starts: np.ndarray) -> _Times:
    def number(begin: int, end: int) -> np.ndarray:
        total = np.zeros(len(starts), np.int64)
        for position in range(begin, end):
            total = 10 * total + (codes[position:][starts] - ord("0"))
        return total

    def runs(part: str, digits: str = "0+") -> list[np.ndarray]:
        found = re.compile(digits).finditer(layout.string, *layout.span(part))
        return [number(*run.span()) for run in found]

    zero, date = number(0, 0), layout["date"] or ""
    year_first = not date or date.startswith("0000")
    parts = runs("date") or [zero + 2000, zero + 1, zero + 1]
    year, month, day = parts if year_first else parts[::-1]
    hour, minute, second = [*runs("clock"), zero, zero, zero][:3]
    zone_hours, zone_minutes = [*runs("zone", "00"), zero, zero][:2]
    is_on_clock = (np.maximum(hour, zone_hours) < 24) & (minute < 60) & (second < 60)
    if layout["half"]:
        is_on_clock &= hour <= 12
        hour = hour % 12 + 12 * (layout["half"].upper() == "PM")
    ahead = (60 * zone_hours + zone_minutes) * (-1 if "-" in (layout["zone"] or "") else 1)
    begin, digits = layout.start("fraction"), min(len(layout["fraction"] or ""), 9)
    return _Times(
        year,
        month,
        day,
        is_open=zero + (not year_first and "." not in date),
        second=3600 * hour + 60 * (minute - ahead) + second,
        nanosecond=number(begin, begin + digits) * 10 ** (9 - digits),
        is_on_clock=is_on_clock & (zone_minutes < 60),
    )
