"""Logs: one stamp on each line, amid free text."""

import re

from phjax.files._cells import STAMP, WEEKDAY, is_number, tidy
from phjax.files._rows import Lines
from phjax.files._values import MEND, Column, Options

_SECONDS = r"^1\d{9}(?:\d{3})*(?:\.\d+)?|(?<=^\[) *\d+\.\d+(?=\])"  # Since 1970, or since booting.
_END = r'[\]|]|[")]?:?(?:\s|$)|:[A-Za-z]|", ?"[^"]*":|"\}'
_TRACEBACK = re.compile(r"\s+[^\s\d]|Traceback|Caused by|During |The above|\S*(Error|Exception)\b")


def log_column(lines: Lines, options: Options, at_start: bool) -> Column | None:
    """The stamps, or None if the opening lines are no log, or another time could be meant."""
    opening = [tidy(line) for line in lines.opening.values() if not _TRACEBACK.match(line)][:100]
    end = _END + "|[,;]" * bool(options.time_format)
    for stamp in [options.stamp().pattern] + [_SECONDS] * (not options.time_format):
        pattern = re.compile(rf'(?:(?<![^\s\[("=|>])|(?<=[A-Z]:))((?>{stamp}))(?={end})')
        found = list(filter(None, map(pattern.search, opening)))
        if found and found[0].string == opening[0] and 2 * len(found) > len(opening):
            break
    else:
        return None
    first, rests = found[0], [match.string[match.end() :] for match in found]
    is_first, *mixed = {match.start() < 2 for match in found}
    worded = [bool(re.match(r"(?! # ).*[^\W\d]", rest)) for rest in rests]
    is_text = worded[0] and 2 * sum(worded) >= len(rests) and not all(map(pattern.search, rests))
    is_in_doubt = all(map(_may_be_part, found)) or (options.decimal == "." and "," in first[1])
    if mixed or not is_text or is_in_doubt or (at_start and not is_first):
        return None

    # A search is slow, so go straight to a sign such as [ that stands before every stamp.
    signs = {match.string[match.start() - 1 : match.start()] for match in found}
    sign = "".join(signs) if signs in ({"["}, {'"'}) else ""
    lead = r"\W?" if is_first else f".*?{re.escape(sign)}"
    matches = map(re.compile(lead + pattern.pattern).match, map(tidy, lines.all))
    cells, places, skipped, clock = [], [], 0, ":" * any(":" in match[1] for match in found)
    for n, (line, match) in enumerate(zip(lines.all, matches, strict=True), 1):
        if match and clock in match[1] and n not in lines.comments:
            cells.append(match[1])
            places.append(n)
        elif n in lines.comments or _TRACEBACK.match(line):
            skipped += bool(cells)
        elif line.strip():
            raise lines.fault(n, f"has no stamp like {first[1]!r}; {MEND}")
    return Column(cells, places, f"the log's lines {places[0]} to {places[-1]}", skipped=skipped)


def _may_be_part(match: re.Match[str]) -> bool:
    """Could the words beside the stamp be its date, its clock, its fraction, or another time?"""
    before, stamp, after = match.string[: match.start()], match[1], match.string[match.end() :]
    if re.fullmatch(r"\d\d?:\S*( \S+)?", stamp):
        return bool(re.search(rf"\d|{WEEKDAY}", before) or re.match(r"\W+\d", after))
    if not re.search(r":|\dT\d", stamp) and STAMP.fullmatch(stamp):
        return bool(re.search(r"\d", before + after))
    is_cut = re.search(r":\d\d(,\d\d?\n|\n (\d{3}){1,2}\s)", f"{stamp}\n{after[:8]}")
    return bool(is_cut) or any(map(is_number, before.split()))
