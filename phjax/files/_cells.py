"""What one cell of a table holds: a number, a time, a missing value or a word."""

import re
import unicodedata

_GROUPING = " '\u2019"


def _number_pattern(mark: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{other}{_GROUPING}]\d{{3}})+(?:[{mark}]\d*)?"
    plain = rf"(?:\d++(?:[{mark}]\d*+)?|[{mark}]\d++)(?:[eEdD][-+]?\d++)?"
    return re.compile(rf"[-+]?(?:{plain}|{grouped})", re.ASCII)


NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
TO_PYTHON = {
    ".": str.maketrans("dD", "ee", "," + _GROUPING),
    ",": str.maketrans(",dD", ".ee", "." + _GROUPING),
}
_DATE = "|".join(rf"\d{{4}}{s}\d\d?{s}\d\d?|\d\d?{s}\d\d?{s}\d{{4}}" for s in ("-", "/", r"\."))
_CLOCK = (
    r"(?P<clock>\d\d?:\d\d(?::\d\d(?:[.,](?P<fraction>\d+))?)?)"
    r"(?: ?(?P<half>[AaPp][Mm]))?(?: ?(?P<zone>Z|UTC|[-+]\d\d(?::?\d\d)?))?"
)
DATE, CLOCK = re.compile(_DATE, re.ASCII), re.compile(_CLOCK, re.ASCII)
TIME = re.compile(rf"(?=\d)(?P<date>{_DATE})?(?:(?(date)(?:T| +)){_CLOCK})?", re.ASCII)
# The end of a time, where spaces have cut it off. A zone must not look like a plain number.
CLOCK_SUFFIX = re.compile(r"[AaPp][Mm]|[-+](?:\d\d:\d\d|0\d{3})|\+1\d[03]0", re.ASCII)
SPREADSHEET_ERROR = r"#(?:N/A|NV|[A-ZÄÖÜ/0]+[!?])(?![^\s,;|])"

_MISSING = re.compile(
    rf"|[-+]?(?:nan|inf|infinity|∞)|n/?a|n\.a\.|null|none|nil|missing|error|failed|timeout|[-?.]{{1,2}}"
    rf"|{SPREADSHEET_ERROR}",
    re.IGNORECASE,
)
# 0.5s, <3, O.25, about 7: more likely a spoilt value than a title.
_SPOILT = re.compile(r"[^\w\[]*+\d.*|[^\W\d]++\.? [-+]?\d[\d.,]*+|[^\W\d][.,]\d+")


def tidy(cell: str) -> str:
    """Without padding, and with ASCII for full-width digits, no-break spaces and minus signs."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-")
    return cell.strip()


def marks_that_fit(cell: str) -> set[str]:
    """The decimal marks under which the cell is a number."""
    return {mark for mark, pattern in NUMBER.items() if pattern.fullmatch(cell)}


def is_number(cell: str) -> bool:
    return bool(marks_that_fit(cell))


def is_value(cell: str) -> bool:
    return is_number(cell) or bool(TIME.fullmatch(cell))


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell))


def is_spoilt(cell: str) -> bool:
    return bool(_SPOILT.fullmatch(cell))


def quoted(cell: str) -> str:
    return repr(cell if len(cell) <= 40 else cell[:37] + "...")
