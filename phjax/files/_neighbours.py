"""The cells next to a value may hold its unit, or a part of it that was cut off."""

import re
from collections.abc import Iterator

from phjax.files._cells import UNIT, WEEKDAY, is_counter, is_number, is_word, tidy
from phjax.files._layout import Layout, joined
from phjax.files._rows import SAMPLE_ROWS, SPACES
from phjax.files._values import Column

Doubt = tuple[list[str], str]  # Cells, and a pattern for those that may be a part of the value.

_TAIL = r"\d+/\d+|[¼-¾⅐-⅞]|[eE][-+]?\d+|[x\u00d7*]10\S*|\d{3}([.,]\d+)?|[.,]\d+"
_DAY = rf"\d+[-/]\w+[-/]\d+|\d\d[-/]\d\d|\d+\.\d+\.\d+|\d{{4}}:?[01]\d:?[0-3]\d|{WEEKDAY},?"
_CLOCK = r"\d\d?([:h]\d.*|[-.]\d\d[-.]\d\d([.,]\d+)?)|\d{6}([.,]\d+)?"
_TWO_UNITS = rf"\d ([dhms]|{UNIT.pattern}) (\d+:|\S*\d (?!\1\b)([hms]|min\w*|sec|ms|hours?)\b)"
_BARE_SIXTIETHS = re.compile(r"\d+ (h|hrs?|hours?|m|mins?|minutes?) [0-5]?\d")  # 1 h 30


def refuse_split_values(
    column: Column, layout: Layout, span: range, before: list[str], after: list[str]
) -> None:
    value, lines = joined(layout.example, span), layout.lines
    unnamed = after if after and not layout.names[span.stop] else []
    if is_number(value):
        _refuse_mixed_units(column, after, bool(unnamed) and lines.separator == SPACES)
        doubts = list(_of_number(layout, span.start, before, after))
    else:
        doubts = list(_of_time(layout, value, before, unnamed))
    if lines.cuts and before and not layout.names[span.start - 1] and not is_counter(before):
        doubts.append((before, rf".*(\d|{UNIT.pattern})(?= $)"))
    for cells, part in doubts:
        for cell in filter(re.compile(rf"\s*(?:{part})\s*").fullmatch, dict.fromkeys(cells)):
            mend = "write each value in one piece, or set decimal, or set time_format"
            raise column.fault(cells.index(cell), f"{cell.strip()!r} may belong to {{}}", mend)


def _of_number(layout: Layout, j: int, before: list[str], after: list[str]) -> Iterator[Doubt]:
    if layout.lines.separator != SPACES:
        return
    yield before, "[<>≤≥]=?"
    is_valued = range(j + 1, j + 2) in layout.valued
    is_loose = after and not layout.names[j + 1] and (layout.lines.cuts or not is_valued)
    if is_loose or (is_valued and any(map(is_word, after[:SAMPLE_ROWS]))):
        yield after, _TAIL
    for cells, start in ((before, j - 2), (after, j)):
        if start >= 0 and re.search(_TWO_UNITS, " ".join(layout.example[start : start + 4])):
            yield cells, ".+"
        elif start >= 0 and not any(layout.names[start + 1 : start + 3]):
            rows = (" ".join(row[start : start + 3]) for _, row in layout.body)
            yield cells * all(map(_BARE_SIXTIETHS.fullmatch, rows)), ".+"


def _of_time(layout: Layout, value: str, before: list[str], after: list[str]) -> Iterator[Doubt]:
    """`after` is empty where that column has a name."""
    lines, options = layout.lines, layout.options
    if options.timestamps and re.match(r"\d\d?:", value):
        others = zip(*(row for _, row in layout.body if len(row) == layout.width), strict=True)
        days = [list(cells) for cells in others if all(map(re.compile(_DAY).fullmatch, cells))]
        yield from ((cells, _DAY) for cells in (before, *days) if len(set(cells)) > 1)
        if lines.separator == SPACES and not layout.headers:
            yield before, r"(19|20)\d\d"
    if options.timestamps and lines.separator == SPACES and ":" not in value:
        yield after, _CLOCK
    is_cut = lines.separator == "," and options.decimal != "." and re.search(r":\d\d:\d\d$", value)
    if is_cut and re.search(r":\d\d:\d\d,\d", lines.all[layout.body[0][0] - 1]):
        fraction = r"\d+( .*)?" if layout.heading and not layout.headers else r"(\d{3})+( .*)?"
        if len(set(after)) > 1 and all(re.fullmatch(fraction, cell) for cell in set(after)):
            yield after, ".+"


def _refuse_mixed_units(column: Column, after: list[str], is_loose: bool) -> None:
    """In a column of its own, most words must be units to count as such."""
    words = {cell: re.sub(r"(?<=\w{3})s$", "", tidy(cell)) for cell in set(after)}
    units = [word for word in words.values() if UNIT.fullmatch(word) or word in ("s", "h")]
    is_short = is_loose and all(w in "s m h d k K M G %" for w in words.values())
    if is_short or 2 * len(units) > len(words) or (is_loose and any(unit[1:] for unit in units)):
        for i in (i for i, cell in enumerate(after) if words[cell] != words[after[0]]):
            cause = f"the unit {tidy(after[i])!r} of {{}} differs from the first"
            raise column.fault(i, cause, "convert all values to one unit")
