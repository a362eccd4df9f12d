"""From a column of stamps or durations to seconds.

Cells that differ only in their digits share a layout, which is matched once and in full. pandas
keeps the calendar and reads a given format. It does not see durations: it takes PT1.5H for 18001 s.
"""

import re
from collections import defaultdict
from collections.abc import Mapping

import numpy as np
import pandas as pd

from phjax._errors import Refusal
from phjax.files._cells import DURATION, DURATIONS, MONTHS, STAMPS, ZONES, is_number, tidy
from phjax.files._values import Column, Options, numbers

_SECONDS = {"w": 604800, "d": 86400, "h": 3600, "m": 60, "s": 1}
_WORDS = {name: i for i, name in enumerate(MONTHS, 1)} | {"a": 1, "p": 2, "+": 1, "-": -1}
_WORDS |= {name.lower(): i for i, name in enumerate(ZONES)}
_FORMAT = "set time_format to its layout, such as '%d/%m/%y %H:%M:%S'"
_DAY, _MINUTE = r"(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])", r"([01]?\d|2[0-3])[0-5]\d"
# Numbers that may be stamps without separators. While the group is the same, it does not matter.
_COMPACT = [
    rf"((?:19|20)?\d\d{_DAY}{_MINUTE})[0-5]\d(?:\d{{3}})?",
    rf"((?:19|20)\d\d{_DAY}(?:\d\d){{0,2}}|\d\d{_DAY})",
    rf"({_MINUTE})[0-5]\d(?:\d{{3}})?",
    rf"({_MINUTE})",
]


def to_seconds(column: Column, options: Options) -> np.ndarray:
    """The values, or with `timestamps` their differences. Plain numbers keep their unit."""
    if not isinstance(column.cells, list):
        return _of_array(column, options)
    opening = [tidy(cell) for cell in column.cells[:100]]
    period = np.inf  # After which stamps without a date, or without a year, come round again.
    if options.time_format not in (None, "%s"):
        whole, nano, period = _by_format(column, str(options.time_format))
    elif options.time_format or not has_unit(column, options):
        if options.timestamps and not options.time_format:
            _refuse_compact(column)
        return numbers(column, options)
    elif not options.timestamps or all(map(DURATION.fullmatch, opening)):
        mend = "write h:mm:ss, or set timestamps to take the intervals between times"
        field = _fields(column, DURATIONS, "is not a duration", mend)
        is_clock = np.array([":" in cell for cell in column.cells])
        column.require(~is_clock | (np.maximum(field["m"], field["s"]) < 60), "is not on the clock")
        whole, nano = np.sum([field[unit] * n for unit, n in _SECONDS.items()], 0), field["nano"]
        period = 86400 if is_clock.all() and not field["has_d"].any() else period
    else:
        whole, nano, period = _of_stamps(column)
    if options.sort:
        cause = "may lie after midnight or New Year, or before the time above it"
        column.require(np.diff(whole, prepend=whole[0]) > -period / 2, cause, "write whole dates")
        order = np.lexsort((nano % 10**9, whole + nano // 10**9))
        whole, nano = whole[order], nano[order]
    if options.timestamps:
        whole, nano = np.diff(whole), np.diff(nano)
    return (whole * 1e9 + nano) / 1e9


def has_unit(column: Column, options: Options) -> bool:
    """Whether it holds durations or stamps, rather than plain numbers."""
    if not isinstance(column.cells, list):
        return column.cells.dtype.kind in "mM"
    opening = [tidy(cell) for cell in column.cells[:100]]
    return sum(map(is_number, opening)) < sum(map(options.is_time, opening))


def _of_array(column: Column, options: Options) -> np.ndarray:
    values, kind = column.cells, column.cells.dtype.kind
    if kind not in ("iufmM" if options.timestamps else "iufm"):
        advice = "set timestamps" if kind == "M" else "save real numbers"
        raise Refusal(f"{column.origin} holds {values.dtype}; {advice}")
    if kind in "mM" and np.datetime_data(values.dtype)[0] in ("Y", "M"):
        raise Refusal("years and months vary in length; save days or seconds")
    column.require(~np.isnan(values), "is a missing value")
    with np.errstate(all="ignore"):
        if options.timestamps:
            _refuse_compact(column)
            values = np.sort(values) if options.sort else values
            values = np.diff(values.astype(object) if kind in "iu" else values)  # Cannot wrap.
        return (values / np.timedelta64(1, "s") if kind in "mM" else values).astype(float)


def _refuse_compact(column: Column) -> None:
    for layout in _COMPACT:
        match = re.compile(rf"\s*{layout}(?:[.,]\d*)?\s*").fullmatch
        if all(map(match, map(str, column.cells))):
            groups = {found[1] for cell in column.cells if (found := match(str(cell)))}
            digits = re.findall(r"(?<![\d.,])\d+", " ".join(map(str, column.cells[:100])))
            is_long = any(len(number) > 5 or re.match(r"0\d", number) for number in digits)
            if len(groups) > 1 and (is_long or len(set(digits)) >= 20):  # Short ones fit by chance.
                mend = "set time_format to its layout, such as '%H%M%S', or to '%s' for a number"
                raise column.fault(0, "may be a number, or a date or time in one piece", mend)


def _fields(column: Column, layouts: list[str], cause: str, mend: str) -> Mapping[str, np.ndarray]:
    """Each named part as a whole number for each cell, with all fractions under "nano"."""
    cells = [tidy(cell).strip("[]").replace("\n", "?") for cell in column.cells]
    data = "\n".join(cells).encode("ascii", "replace")
    codes = np.frombuffer(data + b"\n", np.uint8)
    starts = np.append(0, np.flatnonzero(codes == ord("\n")) + 1)
    shapes = data.translate(bytes.maketrans(b"123456789", b"0" * 9)).decode().split("\n")
    field: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(len(cells), np.int64))
    for shape, rows in pd.Series(starts[:-1]).groupby(np.array(shapes, object), sort=False):
        at, offsets = rows.index.to_numpy(), rows.to_numpy()
        if not (match := next(filter(None, (re.fullmatch(p, str(shape)) for p in layouts)), None)):
            raise column.fault(at[0], cause, mend)
        for name, text in match.groupdict("").items():
            field[f"has_{name}"][at] = bool(text)
            whole, _, part = text.replace(",", ".").partition(".")
            digits = [codes[match.start(name) + k :][offsets] - 48 for k in range(len(text[:22]))]
            field[name][at] = _whole(digits[: len(whole)]) if "0" in text else _word(text)
            if part:
                nano = _whole(digits[len(whole) + 1 :][:9]) * 10 ** (9 - len(part[:9]))
                field["nano"][at] += nano * _SECONDS[name]
    return field


def _word(text: str) -> int:
    return _WORDS.get(text.lower(), 0)


def _whole(digits: list[np.ndarray]) -> np.ndarray:
    return sum((d * np.int64(10**k) for k, d in enumerate(digits[::-1])), np.zeros(1, np.int64))


def _of_stamps(column: Column) -> tuple[np.ndarray, np.ndarray, float]:
    field = _fields(column, STAMPS, "is not a time such as 2024-01-31 23:59:59.5", _FORMAT)
    zone = np.where(field["has_sign"], 1, field["has_zone"] + field["zone"] // 2)
    shared = {"has a date": field["has_day"], "has a year": field["has_year"]}
    for what, has in (shared | {"has AM or PM": field["has_half"], "has this zone": zone}).items():
        column.require(has == has[0], f"differs from the first time in whether it {what}")
    year, month, day, hour = (field[name] for name in ("year", "month", "day", "h"))
    is_on_clock = (hour < np.where(field["half"], 13, 24)) & (field["zone_h"] < 24)
    is_on_clock &= np.max([field["m"], field["s"], field["zone_m"]], 0) < 60
    hour = np.where(field["half"], hour % 12 + 12 * (field["half"] - 1), hour)
    ahead = field["sign"] * (60 * field["zone_h"] + field["zone_m"])
    ahead = np.where(field["has_sign"], ahead, 60 * (field["zone"] % 2))

    period, doubt = np.inf, ("may have the day or the month first", _FORMAT)
    if field["has_year"][0]:
        column.require((year >= 1700) & (year <= 2199), "is outside the years 1700 to 2199")
        swap = field["has_open"] * 99 * (day - month)
        readings = [10000 * year + 100 * month + day + other for other in (0, swap)]
    elif field["has_day"][0]:
        period, doubt = 365 * 86400, ("may lie in a leap year or not", "add the year")
        year = -np.trunc(np.diff(month, prepend=month[0]) / 11).astype(int).cumsum()  # New Years.
        readings = [10000 * (first + year) + 100 * month + day for first in (1999, 2000, 2001)]
    else:
        period, readings = 86400, [day + 20000101]
    days = []
    for codes, dates in map(pd.factorize, readings):
        found = pd.to_datetime(dates.astype(str), format="%Y%m%d", errors="coerce")
        days.append(
            np.where(is_on_clock, found.to_numpy("M8[D]")[codes], np.datetime64("NaT", "D"))
        )
    if not (whole := [each.astype(np.int64) for each in days if not np.isnat(each).any()]):
        raise column.fault(max(int(np.isnat(d).argmax()) for d in days), "is not in the calendar")
    column.require(np.ptp([each - each[0] for each in whole], axis=0) == 0, *doubt)
    seconds = 86400 * whole[0] + 3600 * hour + 60 * (field["m"] - ahead) + field["s"]
    return seconds, field["nano"], period


def _by_format(column: Column, layout: str) -> tuple[np.ndarray, np.ndarray, float]:
    cells = [tidy(cell) if "[" in layout else tidy(cell).strip("[]") for cell in column.cells]
    if re.fullmatch("(%[YymdHMS])+", layout):  # pandas would take 1112 for 11:01:02.
        width = len(layout) + 2 * layout.count("Y")
        if max(map(len, cells)) >= width - 1:  # Stored as numbers, without their first zeros.
            cells = [cell and cell.zfill(width) for cell in cells]
        column.require(np.array(list(map(len, cells))) == width, f"does not have {width} digits")
    has_year = bool(re.search("%[YyGcx]", layout))
    dated = cells if has_year else [f"2000 {cell}" for cell in cells]  # Python wants a year.
    try:
        found = pd.to_datetime(
            dated, format="%Y " * (not has_year) + layout, errors="coerce", utc=True
        ).tz_localize(None)
    except (re.error, KeyError, ValueError) as error:
        raise Refusal(f"time_format {layout!r} cannot be used ({error})") from None
    is_read = found.notna() & ~pd.Index(cells).isin(["now", "today"])
    column.require(is_read, f"does not match time_format {layout!r}")
    period = np.inf if has_year else 86400
    if period < np.inf and re.search("%[mbBj]", layout):
        period, is_early = 365 * 86400, found.month < 3
        column.require(is_early == is_early[0], "may lie in a leap year or not", "add the year")
    whole = found.to_numpy().astype("M8[s]")
    return whole.astype(np.int64), (found.to_numpy() - whole).astype("m8[ns]").astype(int), period
