"""What the opening rows say of a table: its columns, their names, and where the data starts."""

import re
from itertools import islice, pairwise
from statistics import mode

from phjax._errors import Refusal
from phjax.files._cells import DURATION, UNIT, is_counter, is_missing, is_number, is_spoilt, is_word
from phjax.files._rows import SAMPLE_ROWS, SPACES, Lines, Row, cells_of
from phjax.files._values import Options


def joined(cells: list[str], span: range) -> str:
    return " ".join(cells[span.start : span.stop])


class Layout:
    def __init__(self, lines: Lines, options: Options, first: int = 1) -> None:
        self.lines, self.options, is_value = lines, options, options.is_value
        opening = [lines.tidied(*row) for row in islice(lines.rows(first), SAMPLE_ROWS)]
        typical = [row for _, row in opening if any(map(is_value, [*row, " ".join(row)]))][-100:]
        if not typical:
            raise Refusal(_no_numbers(opening))
        self.width = mode(map(len, reversed(typical)))
        typical = [row for row in typical if len(row) == self.width]
        self.example = max(typical, key=lambda row: sum(map(is_value, row)))
        self.spans: list[range] = []  # The columns, with those together that hold one time.
        while (j := sum(map(len, self.spans))) < self.width:
            longer = (range(j, end) for end in range(min(j + 8, self.width), j + 1, -1))
            self.spans.append(next(filter(self._is_one_time, longer), range(j, j + 1)))
        counts = {s: sum(is_value(joined(row, s)) for row in typical) for s in self.spans}
        self.valued = [span for span, count in counts.items() if 2 * count >= max(counts.values())]
        start = self._start_of_data(opening)
        self.heading, self.body = opening[:start], opening[start:]
        self.top = opening[max(start - 1, 0)][0]  # The heading's last line, or else the first row.
        above = [row for _, row in reversed(self.heading)]
        if notes := [n for n in lines.comments if self.top * bool(start) < n < opening[start][0]]:
            above.append(
                cells_of(lines.all[max(notes) - 1].strip().lstrip("#%/ "), lines.separator)
            )
        self.headers = [names for row in above if row and (names := self._as_names(row))]
        self.names = max(self.headers, key=lambda row: -row.count(""), default=[""] * self.width)

    def _is_one_time(self, span: range) -> bool:
        if DURATION.fullmatch(text := joined(self.example, span)):
            return self.lines.separator == SPACES and ":" in text
        ends_in_number = re.search(r" (?![-+]0\d{3}$|\+1\d[03]0$)[-+]\d+$", text)
        is_likely = (":" in text or self.options.timestamps) and not ends_in_number
        return is_likely and "  " not in text and self.options.is_time(text)

    def _start_of_data(self, opening: list[Row]) -> int:
        is_value, rows = self.options.is_value, [row for _, row in opening]
        values = [[joined(row, s) for s in self.valued if s.start < len(row)] for row in rows]

        def is_data(i: int) -> bool:
            is_clean = all(is_value(cell) or is_missing(cell) for cell in values[i])
            return any(map(is_value, values[i])) and (is_clean or len(rows[i]) == self.width)

        start = next(filter(is_data, range(len(rows))), 0)
        # Details such as "Run,5" above the header are no data, since data starts with a value.
        for i in range(start, len(rows) - 1):
            if self.valued[0].start or not is_word(rows[i][0]) or is_value(values[i][0]):
                break
            if len(rows[i]) >= self.width and all(map(is_word, values[i])):
                start = next(filter(is_data, range(i, len(rows))), start)
        labels = [row[0] for row in rows[start + 1 :]]
        if labels and rows[start] == ["", *map(str, range(self.width - 1))] and _are_labels(labels):
            return start + 1  # The header that pandas gives a frame without names.
        while start and self._is_row(opening, start - 1):
            start -= 1
        return start

    def _is_row(self, opening: list[Row], i: int) -> bool:
        """A first row that is missing, spoilt or out of line must not pass for a heading."""
        (number, row), (below, next_row) = opening[i : i + 2]
        is_near, is_headed = number + 1 == below, i and opening[i - 1][0] + 1 == number
        cells = [row[span.start] for span in self.valued if span.start < len(row)]
        is_bad = all(is_missing(cell) or (is_near and is_spoilt(cell)) for cell in cells)
        if cells and is_bad and not (len(row) > 1 and set(row) <= {"", "-"}):
            return True
        values = [cell for cell in row if self.options.is_value(cell)]
        ends = [(is_word(each[0]), is_number(each[-1])) for each in (row, next_row)]
        is_alike = ends[0] == ends[1] or ends[0][1] & ends[1][1] or "." in "".join(values)
        is_full = self.width > 1 and (is_headed or (is_near and is_alike))
        return bool(
            (values and is_full) or (is_near and self.options.is_value(row[0].split(" ")[0]))
        )

    def _as_names(self, row: list[str]) -> list[str] | None:
        """The cells as names for the columns, if there is one for each."""
        sizes = list(map(len, self.spans)) if self.lines.separator == SPACES else [1] * self.width
        row = ["", *row] if len(row) == len(sizes) - 1 and self.has_row_names() else row
        if len(row) == len(sizes):
            return [name * (k == 0) for name, n in zip(row, sizes, strict=True) for k in range(n)]
        is_fit = not any(row[self.width :] + self.example[len(row) :])
        return (row + [""] * self.width)[: self.width] if is_fit else None

    def has_row_names(self) -> bool:
        """As R writes them, with no name above. Without quotes, no other reading may be near."""
        labels = [row[0] for _, row in self.body if len(row) == self.width > 1]
        header, first = (self.lines.all[n - 1].strip() for n in (self.top, self.body[0][0]))
        if not self.heading or len(set(labels)) < len(self.body) or first[-1] in ",;|":
            return False
        if header[0] == first[0] == '"':
            return _are_labels(labels)
        is_one_number = all(is_number(" ".join(row[:2])) for _, row in self.body)
        has_unit = any(UNIT.fullmatch(cell) or cell in ("s", "h", "%") for cell in self.example)
        is_label = is_counter(labels) or all(map(is_word, labels))
        if "  " in header:  # Then the place above the labels must be blank.
            end = self.lines.all[self.body[0][0] - 1].find(labels[0]) + len(labels[0])
            is_label &= self.lines.all[self.top - 1][:end].isspace()
        return self.lines.separator in " \t" and is_label and not (is_one_number or has_unit)


def lay_out(lines: Lines, options: Options, by_number: bool) -> Layout:
    """By separators, or by position where aligned columns do not hold one word each."""
    layout = Layout(lines, options)
    top = max((n for n, row in layout.heading if any(map(is_word, row))), default=0)
    text = [line for number, line in lines.opening.items() if number >= top]
    if lines.separator != SPACES or not top or re.search('[\t"]', "".join(text)):
        return layout
    cuts = lines.find_cuts(top) if any("  " in line for line in text) else []
    columns = [[line[a:b].rstrip() for line in text] for a, b in pairwise([*cuts, None])]
    # An empty cell and one of two words may leave the count of words as it was.
    has_gaps = any(cells[0] and "" in cells for cells in columns)
    is_even = all(len(row) == layout.width for _, row in layout.body)
    is_plain = is_even and (by_number or layout.headers) and not has_gaps
    if is_plain or len(cuts) < 2 or not all(map(_is_aligned, columns)):
        return layout
    lines.cuts = cuts
    return Layout(lines, options, top)


def _is_aligned(column: list[str]) -> bool:
    """Under one name at most, and flush with its start or its end."""
    cells = [cell for cell in column if re.search(r"[^-=_ ]", cell)]
    edges = {len(cell) for cell in cells}, {len(cell) - len(cell.lstrip()) for cell in cells}
    is_flush = not column[0] or (min(map(len, edges)) == 1 and len(cells) > 1)
    are_two = any(len(words) > 1 and all(map(is_number, words)) for words in map(str.split, cells))
    return is_flush and not are_two and "  " not in column[0].strip()


def _are_labels(cells: list[str]) -> bool:
    return all(cell.isdigit() or not is_number(cell) for cell in cells)


def _no_numbers(opening: list[Row]) -> str:
    if not opening:
        return "there is no data: the file is empty, or holds only comments"
    number, row = next((row for row in opening if re.search(r"\d", "".join(row[1]))), opening[0])
    mend = f"Past {SAMPLE_ROWS} rows of heading, set skip; for other stamps, set time_format"
    return f"there is no column of numbers; line {number} is {' '.join(row)[:60]!r}. {mend}"
