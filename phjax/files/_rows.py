"""From text to rows: comments, blank lines, quotes, and which character separates the columns."""

import csv
import re
from collections.abc import Iterator
from itertools import islice
from statistics import mode

from phjax.files._cells import SPREADSHEET_ERROR, is_number, is_value, quoted, tidy

Row = tuple[int, list[str]]  # The line's number, and its cells.

WHOLE_LINE = ""
SPACES = " "
SAMPLE_ROWS = 1000
MAX_LINE_LENGTH = 100_000

_COMMENT = re.compile(rf"^[ \t]*+(?:(?!{SPREADSHEET_ERROR})#|%|//|```).*", re.MULTILINE)
_REMARK = re.compile(rf'^([^"#\n]*\d)[ \t]++(?!{SPREADSHEET_ERROR})#.*', re.MULTILINE)
_DECLARATION = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)
_BARE_SEPARATORS = re.compile(r'\s*(?:""\s*)?(?:[,;|]\s*+(?:""\s*+)?)++|\s*')
_WORD = re.compile(r'"([^"]*)"|([^ \t]+)')


def split_lines(text: str, skip: int) -> tuple[list[str], dict[int, str], str | None]:
    """The lines with comments blanked, the opening comments by line, and a declared separator."""
    opening = enumerate(text[: 10 * MAX_LINE_LENGTH].split("\n")[:SAMPLE_ROWS], 1)
    comments = {n: line.strip().lstrip("#%/ ") for n, line in opening if _COMMENT.match(line)}
    if any(sign in text for sign in ("#", "%", "//", "```")):
        text = _COMMENT.sub("", text)
        if " #" in text or "\t#" in text:
            text = _REMARK.sub(r"\1", text)
    lines = text.split("\n")
    skip = min(skip, len(lines))
    lines[:skip] = [""] * skip
    if max(map(len, lines)) > MAX_LINE_LENGTH:
        number = next(n for n, line in enumerate(lines, 1) if len(line) > MAX_LINE_LENGTH)
        raise ValueError(
            f"line {number} is over the limit of {MAX_LINE_LENGTH:,} characters; "
            "write one value a line"
        )
    declared = _DECLARATION.fullmatch(lines[0])
    if declared:
        lines[0] = ""
    return lines, comments, declared[1] if declared and declared[1] in "\t;|,:" else None


def rows(lines: list[str], separator: str, first: int = 1) -> Iterator[Row]:
    """The rows that are not blank, from line `first` on."""
    rest = islice(lines, first - 1, None)
    if separator in (WHOLE_LINE, SPACES):
        for number, line in enumerate(rest, first):
            if not (line := line.strip()):
                continue
            if separator == WHOLE_LINE:
                yield number, [line[1:-1] if line[0] == '"' == line[-1] else line]
            elif '"' in line or not line.isascii():  # A no-break space is part of a number.
                yield number, [inside or bare for inside, bare in _WORD.findall(line)]
            else:
                yield number, line.split()
        return
    reader = csv.reader(rest, delimiter=separator, skipinitialspace=True, strict=True)
    number = first
    try:
        for cells in reader:
            if cells and (cells[0].strip() or "".join(cells).strip() or lines[number - 1] == '""'):
                yield number, cells
            number = first + reader.line_num
    except csv.Error as error:
        raise ValueError(f"line {number}: a quotation mark is not matched ({error})") from None


def cells_of(line: str, separator: str) -> list[str]:
    try:
        return [tidy(cell) for _, cells in rows([line], separator) for cell in cells]
    except ValueError:
        return [line]


def find_separator(lines: list[str], decimal: str | None, least_width: int) -> str:
    """The separator under which most of the digits fall into whole numbers and times."""
    filled = (pair for pair in enumerate(lines, 1) if not _BARE_SEPARATORS.fullmatch(pair[1]))
    opening = [(n, line[:2000]) for n, line in islice(filled, SAMPLE_ROWS)]
    sample = [line for _, line in opening if re.search(r"\d", line)][-100:]
    if not sample:
        return WHOLE_LINE

    def digits_explained(separator: str) -> int:
        split = [cells for line in sample if len(cells := cells_of(line, separator)) > 1]
        if 2 * len(split) < len(sample):
            return 0
        return sum(sum(map(str.isdigit, c)) for cells in split for c in cells if is_value(c))

    by_spaces = [cells_of(line, SPACES) for line in sample]
    plain = SPACES if mode(map(len, reversed(by_spaces))) > 1 else WHOLE_LINE
    best = max("\t;|,", key=digits_explained)
    if not digits_explained(best):
        return plain
    if best == "\t" and plain == SPACES and _is_padded_with_tabs(sample):
        return SPACES
    if best == "," and _commas_are_decimal(opening, plain, decimal, least_width):
        return plain
    return best


def _is_padded_with_tabs(sample: list[str]) -> bool:
    """Tabs and spaces mixed to line up columns of numbers: no cell is empty, whatever it seems."""
    by_spaces = [cells_of(line, SPACES) for line in sample]
    uneven = len({len(cells_of(line.rstrip(), "\t")) for line in sample}) > 1
    even = len({len(cells) for cells in by_spaces}) == 1
    return uneven and even and all(is_number(cell) for cells in by_spaces for cell in cells)


def _commas_are_decimal(
    opening: list[tuple[int, str]], plain: str, decimal: str | None, least_width: int
) -> bool:
    """Is 3,14 one number or two?"""
    split = [(number, cells_of(line, plain)) for number, line in opening]
    # In "3, 14" the comma ends a cell.
    data = [(n, cells) for n, cells in split if any("," in c[:-1] and is_number(c) for c in cells)]
    if decimal is not None or not data:
        return decimal == ","
    first = data[0][0]
    body = [cells for number, cells in split if number >= first]
    if 2 * sum(any("," in c and not is_number(c) for c in cells) for cells in body) >= len(body):
        return False
    if len(body[0]) < least_width:
        return False
    header = next((line for n, line in reversed(opening) if n < first), None)
    looks_decimal = any(re.search(r",0\d|,\d+[eE]", cell) for _, cells in data for cell in cells)
    if header is not None and len(cells_of(header, ",")) > 1:
        if not looks_decimal and ", " not in header:  # "Duration, s" may be one name.
            return False
    elif (
        looks_decimal
        or (header is not None and len(cells_of(header, plain)) == len(body[0]))
        or (plain == SPACES and all(map(is_number, body[0])))
    ):
        return True
    raise ValueError(
        f"line {first}: the comma in {quoted(dict(opening)[first].strip())} may be a decimal mark "
        "or separate columns; set decimal to ',' for the first or to '.' for the second"
    )
