"""From text to rows. Quotes are left to `csv`: pandas would read "1"5 as 15, and knows no lines."""

import csv
import re
from collections.abc import Iterator
from itertools import islice, pairwise
from statistics import mode

from phjax._errors import Refusal
from phjax.files._cells import DURATION, SPREADSHEET_ERROR, is_number, quoted, tidy
from phjax.files._values import Options

Row = tuple[int, list[str]]  # The line's number, and its cells.
WHOLE_LINE, SPACES = "", " "
SAMPLE_ROWS, MAX_COLUMNS, MAX_LINE_LENGTH = 1000, 2000, 100_000

_COMMENT = re.compile(rf"[ \t]*+(?:(?!{SPREADSHEET_ERROR})#|%|//|```)")
_WORD = re.compile(r'"((?:\\"|""|[^"])*)"(?!\S)|([^ \t]+)')  # A no-break space parts nothing.
_MILLISECONDS = re.compile(r'[^,"]*:\d\d:\d\d,((?:\d{3})+)(?:([\s\]])|$)')
_OVER = "line {} is over the limit of {}; write one value a line"


class Lines:
    def __init__(self, text: str, skip: int = 0, separator: str = WHOLE_LINE) -> None:
        self.all = text.split("\n")
        self.all[:skip] = [""] * min(skip, len(self.all))
        if len(longest := max(self.all, key=len)) > MAX_LINE_LENGTH:
            raise Refusal(_OVER.format(self.all.index(longest) + 1, "100,000 characters"))
        marked = self.all if any(sign in text for sign in ("#", "%", "//", "```")) else []
        self.comments = {n for n, found in enumerate(map(_COMMENT.match, marked), 1) if found}
        if declared := re.fullmatch(r'(?i)"?sep=([\t;|,:])"?\s*', self.all[0]):
            self.all[0], separator = "", declared[1]
        self.separator, self.cuts = separator, list[int]()  # Where aligned columns start.
        filled = ((n, line) for n, line in enumerate(self.all, 1) if line.strip(' \t,;|"'))
        self.opening = dict(islice((p for p in filled if p[0] not in self.comments), SAMPLE_ROWS))
        if self.comments and not re.search(r"\d", "".join(self.opening.values())):
            rows = {n: self.all[n - 1] for n in self.comments if re.match(r"#\w", self.all[n - 1])}
            self.comments -= rows.keys()  # Where every row starts as #1001 does, none is a comment.
            self.opening = dict(sorted((self.opening | rows).items())[:SAMPLE_ROWS])

    def fault(self, number: int, complaint: str) -> Refusal:
        return Refusal(f"line {number}: {quoted(self.all[number - 1].strip())} {complaint}")

    def tidied(self, number: int, row: list[str]) -> Row:
        if len(row) > MAX_COLUMNS:
            raise Refusal(_OVER.format(number, f"{MAX_COLUMNS} columns"))
        if number == 1 and re.match(r"\[+\s*[-.]?\d[-+.\deE]*$", row[0].strip()):
            raise Refusal("line 1 opens a list in brackets; write one value a line")
        return number, [tidy(cell) for cell in row]

    def rows(self, first: int = 1) -> Iterator[Row]:
        """The rows that are not blank, from line `first` on."""
        separator, start, cuts = self.separator, first, list(pairwise([*self.cuts, None]))

        def lines() -> Iterator[str]:
            for n, line in enumerate(islice(self.all, first - 1, None), first):
                if n in self.comments and (n == start or separator in SPACES):  # Not in quotes.
                    line = ""
                yield _without_remark(line, separator) if "#" in line else line

        if separator in (WHOLE_LINE, SPACES):
            for n, line in enumerate(lines(), first):
                if text := line.strip():
                    yield n, [line[a:b] for a, b in cuts] if cuts else _words(text, separator)
            return
        reader = csv.reader(lines(), delimiter=separator, skipinitialspace=True, strict=True)
        try:
            for row in reader:
                if row and (row[0].strip() or "".join(row).strip() or self.all[start - 1] == '""'):
                    yield start, row
                start = first + reader.line_num
        except csv.Error as error:
            raise Refusal(f"line {start}: a quotation mark is not matched ({error})") from None

    def find_cuts(self, top: int) -> list[int]:
        """After each gutter that is blank from the header on. No column is cut off for a name."""
        below = (line for n, line in enumerate(self.all, 1) if n > top and n not in self.comments)
        inked = bytes(code if code in b" \n" else 49 for code in range(256))
        shapes = set("\n".join(below).encode("ascii", "replace").translate(inked).split(b"\n"))
        data = {i for shape in shapes for i, code in enumerate(shape) if code == 49}
        used = data | {i for i, letter in enumerate(self.all[top - 1]) if letter != " "}
        starts = sorted(i for i in used if i - 1 not in used)
        bare = {a for a, b in pairwise([*starts, max(used) + 1]) if data.isdisjoint(range(a, b))}
        return [0] + [b for a, b in pairwise(starts) if b - 2 not in used or not {a, b} & bare]

    def find_separator(self, options: Options, least_width: int) -> None:
        """That under which most of the digits fall into whole numbers and times."""
        sample = [line[:2000] for line in self.opening.values() if re.search(r"\d", line)][-100:]
        if self.separator or all(DURATION.fullmatch(line) and "," not in line for line in sample):
            return
        if "," in (options.time_format or "") and all(map(options.is_time, sample)):
            return

        def digits_explained(separator: str) -> int:
            split = [row for line in sample if len(row := cells_of(line, separator)) > 1]
            values = "".join(cell for row in split for cell in row if options.is_value(cell))
            return sum(map(str.isdigit, values)) if 2 * len(split) >= len(sample) else 0

        words = [cells_of(line, SPACES) for line in sample]
        plain = SPACES if mode(map(len, reversed(words))) > 1 else WHOLE_LINE
        best = max("\t;|,", key=digits_explained)
        is_plain = not digits_explained(best)
        if best == "," and not is_plain:
            is_plain = self._has_decimal_commas(plain, options.decimal, least_width)
        elif best == "\t" and plain and len(set(map(len, words))) == 1:  # Numbers padded with tabs.
            is_uneven = len({len(cells_of(line.rstrip(), "\t")) for line in sample}) > 1
            is_plain |= is_uneven and all(is_number(cell) for row in words for cell in row)
        self.separator = plain if is_plain else best

    def _has_decimal_commas(self, plain: str, decimal: str | None, least_width: int) -> bool:
        """Is 3,14 one number or two? And 10:00:00,350, under a header, before text or as ,050?"""
        split = {n: cells_of(line[:2000], plain) for n, line in self.opening.items()}
        data = [n for n, row in split.items() if any("," in c[:-1] and is_number(c) for c in row)]
        if decimal or not data:
            found = [_MILLISECONDS.match(line) for line in self.opening.values() if "," in line]
            is_sure = len(found) < len(split) or any(m and (m[2] or m[1] < "1") for m in found)
            return decimal == "," if decimal else all(found) and is_sure
        body = [row for n, row in split.items() if n >= data[0]]
        worded = sum(any("," in c and not is_number(c) for c in row) for row in body)
        header = next((line for n, line in reversed(self.opening.items()) if n < data[0]), "")
        looks_decimal = any(re.search(r",0\d|,\d+[eE]", cell) for n in data for cell in split[n])
        is_split = len(cells_of(header, ",")) > 1  # Though "Duration, s" may be one name.
        if 2 * worded >= len(body) or len(body[0]) < least_width:
            return False
        if is_split and not looks_decimal and ", " not in header:
            return False
        is_fit = len(cells_of(header, plain)) == len(body[0]) or (
            plain and all(map(is_number, body[0]))
        )
        if not is_split and (looks_decimal or is_fit):
            return True
        doubt = "has a comma that may be a decimal mark or separate columns; set decimal to ','"
        raise self.fault(data[0], f"{doubt} for the first or to '.' for the second")


def _without_remark(line: str, separator: str) -> str:
    """A # after a value starts a remark, unless a value may follow it or it is part of one."""
    cells = rf"\d|.*{re.escape(separator)}\s*[-.]?\d"
    unless = {WHOLE_LINE: "$.", SPACES: r"(?!\s).*\d"}.get(separator, cells)
    found = re.match(rf'([^"#]*\d)[ \t]++(?!{SPREADSHEET_ERROR})#(?!{unless})', line)
    return found[1] if found else line


def _words(line: str, separator: str) -> list[str]:
    if separator == WHOLE_LINE:
        return [line[1:-1] if line[0] == '"' == line[-1] else line]
    is_plain = '"' not in line and line.isascii()
    return line.split() if is_plain else [inside or bare for inside, bare in _WORD.findall(line)]


def cells_of(line: str, separator: str) -> list[str]:
    try:
        return [tidy(cell) for _, row in Lines(line, 0, separator).rows() for cell in row]
    except ValueError:
        return [line]
