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
DATE = re.compile(r"\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2\d{4}", re.ASCII)
CLOCK = re.compile(r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:Z|UTC|[-+]\d\d(?::?\d\d)?)?", re.ASCII)
SPREADSHEET_ERROR = r"#(?:N/A|NV|[A-ZÄÖÜ/0]+[!?])(?![^\s,;|])"

_TIME = re.compile(rf"(?:{DATE.pattern})(?:[T ]{CLOCK.pattern})?|{CLOCK.pattern}", re.ASCII)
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
    return is_number(cell) or bool(_TIME.fullmatch(cell))


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell))


def is_spoilt(cell: str) -> bool:
    return bool(_SPOILT.fullmatch(cell))


def quoted(cell: str) -> str:
    return repr(cell if len(cell) <= 40 else cell[:37] + "...")
