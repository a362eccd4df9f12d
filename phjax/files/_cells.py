"""What one cell of a table holds: a number, a duration, a stamp, a missing value or a word."""

import re
from itertools import pairwise


def _number(mark: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{other} '\u2019]\d{{3}})+(?:[{mark}]\d*)?"
    plain = rf"(?:\d++(?:[{mark}]\d*+)?|[{mark}]\d++)(?:[eEdD][-+]?\d++)?"
    return re.compile(rf"[-+]?(?!\d+[dD]\d)(?:{plain}|{grouped})", re.ASCII)  # 1d12 is no power.


def _any_of(layouts: list[str]) -> re.Pattern[str]:
    return re.compile("(?:" + re.sub(r"\?P<\w+>", "?:", "|".join(layouts)) + ")", re.ASCII)


NUMBER = {".": _number(".", ","), ",": _number(",", ".")}
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
# In pairs: a zone, and its summer time.
ZONES = re.findall(r"\w+", """GMT BST WET WEST CET CEST MEZ MESZ EET EEST EST EDT CST CDT MST MDT
    PST PDT AKST AKDT AST ADT AEST AEDT ACST ACDT NZST NZDT IST IDT""")  # fmt: skip
MONTH = rf"(?P<month>(?i:{'|'.join(MONTHS)}))(?i:uary|ruary|ch|il|e|y|ust|t|t?ember|ober)?\.?"
WEEKDAY = r"(?:Mon|Tue|Wed|Thu|Fri|Sat|Sun)(?:[a-z]{0,3}day)?"
_Y, _M, _D = r"(?P<year>\d{4})", r"(?P<month>\d\d?)", r"(?P<day>\d\d?)"
_PART = r"(?:[.,]\d++)?"
_CLOCK = rf"(?P<h>\d\d?):(?P<m>\d\d)(?::(?P<s>\d\d{_PART}))?(?: ?(?P<half>[AaPp])\.?[Mm]\b\.?)?"
_ZONE = (
    r"(?:(?: ?GMT| ?UTC| (?=.(?:\d\d:\d\d|[01]\d[034][05]|\d\d$)))?(?P<sign>[-+])"
    rf"(?P<zone_h>\d\d)(?::?(?P<zone_m>\d\d))?)?(?: ?(?P<zone>Z|UTC|{'|'.join(ZONES)})\b)?"
)
_DATES = [f"{_Y}[-/.]{_M}[-/.]{_D}", rf"{_D}\.{_M}\.{_Y}", f"{_D}(?P<open>[-/]){_M}[-/]{_Y}"]
_DATES += [f"{_D}[ /-]{MONTH}[ /-]{_Y}", f"{MONTH} +{_D},? {_Y}", f"{_Y}[ /-]{MONTH}[ /-]{_D}"]
STAMPS = [
    *(f"(?:{WEEKDAY},? )?{date}(?:(?:[T:_]|,? +){_CLOCK}{_ZONE})?" for date in _DATES),
    rf"{_Y}(?P<month>\d\d)(?P<day>\d\d)T(?P<h>\d\d)(?P<m>\d\d)(?P<s>\d\d{_PART}){_ZONE}",
    f"{WEEKDAY} {MONTH} +{_D} {_CLOCK} {_Y}{_ZONE}",
    f"{WEEKDAY} {MONTH} +{_D} {_CLOCK}{_ZONE} {_Y}",
    f"{MONTH} +{_D} {_CLOCK}{_ZONE}",
    _CLOCK + _ZONE,
]
_SEXAGESIMAL = rf"(?P<h>\d{{1,9}}):(?P<m>\d\d):(?P<s>\d\d{_PART})"
_ISO = [rf"(?:(?P<{unit}>\d{{1,12}}{_PART}){unit.upper()})?" for unit in "wdhms"]
DURATIONS = [
    rf"(?:(?P<d>\d{{1,9}})(?: days?,? +|[-.](?=\d\d:)))?{_SEXAGESIMAL}",
    r"(?P<d>\d{1,9}) days?",
    r"P(?=T?\d){}{}(?:T(?=\d){}{}{})?".format(*_ISO),
]
STAMP, DURATION = _any_of(STAMPS), _any_of(DURATIONS)
UNIT = re.compile(
    r"[nuµμm]s|hrs?|[kKMG]i?B|(?i:(?:milli|micro|nano|[nmu])?se[ck](?:onds?|unden?|s)?|stunden?"
    r"|min(?:ute)?[sn]?|(?:hour|day|week|month|year|heure|jour)s?|tage?|thousand|million)"
)
SPREADSHEET_ERROR = r"#(?:N/A|NV|[A-ZÄÖÜ/0]+[!?])(?![^\s,;|])"
is_missing = re.compile(
    r"|[-+]?(?:nan|inf|infinity|∞)|n/?a|nat|<na>|n\.a\.|null|none|nil|missing|error|failed|timeout"
    rf"|[-?.]{{1,2}}|\\N|{SPREADSHEET_ERROR}",
    re.IGNORECASE,
).fullmatch
# 0.5s, <3, O.25, about 7, P1M: more likely a spoilt value than a title.
is_spoilt = re.compile(
    r"[^\w\[]*+\d.*|[^\W\d]++\.? [-+]?\d[\d.,]*+|[^\W\d][.,]\d+|-?PT?\d\S*[A-Z]"
).fullmatch
# Not all of NFKC, which would turn 10³ into 103.
_TO_ASCII = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {0x2212: 45}
_TO_ASCII |= dict.fromkeys([0xA0, *range(0x2000, 0x200B), 0x202F, 0x205F, 0x3000], 32)


def tidy(cell: str) -> str:
    """Without padding, and with ASCII for full-width digits, no-break spaces and minus signs."""
    return (cell if cell.isascii() else cell.translate(_TO_ASCII)).strip()


def marks_that_fit(cell: str) -> set[str]:
    return {mark for mark, pattern in NUMBER.items() if pattern.fullmatch(cell)}


def is_number(cell: str) -> bool:
    return bool(NUMBER["."].fullmatch(cell) or NUMBER[","].fullmatch(cell))


def is_word(cell: str) -> bool:
    return cell[:1].isalpha() and not (is_missing(cell) or is_spoilt(cell))


def is_counter(cells: list[str]) -> bool:
    is_whole = all(re.fullmatch(r" *[0-9]{1,18} *", cell) for cell in cells)
    return is_whole and all(int(b) == int(a) + 1 for a, b in pairwise(cells))


def quoted(cell: str) -> str:
    return repr(cell if len(cell) <= 60 else cell[:57] + "...")
