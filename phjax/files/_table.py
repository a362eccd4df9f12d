"""A text file as a table: where the data starts, what the columns are called, and their cells."""

import re
from array import array
from collections.abc import Sequence
from itertools import islice, pairwise
from statistics import mode
from typing import NamedTuple

from phjax.files._cells import (
    CLOCK,
    CLOCK_SUFFIX,
    DATE,
    is_missing,
    is_number,
    is_spoilt,
    is_value,
    marks_that_fit,
    quoted,
    tidy,
)
from phjax.files._rows import SAMPLE_ROWS, SPACES, Row, cells_of, find_separator, rows, split_lines

MAX_COLUMNS = 2000

_MEND = "mend the line, or put # in front of it"
_SUMMARY = re.compile(r"(?:grand )?(?:totals?|sum|summe|gesamt|mean|average)\s*:?", re.IGNORECASE)
_TIME_UNITS = {"ns", "us", "μs", "ms", "s", "sec", "min", "h"}
_UNIT = re.compile(
    r".{0,3}|.*[\])]|[-=+: ]+|(?:in )?(?:\w*se[ck]\w*|minutes|hours|days|bytes)", re.I
)


class Column(NamedTuple):
    cells: list[str]
    lines: Sequence[int]

    def fault(self, i: int, cause: str) -> ValueError:
        cell = self.cells[i].strip()
        what = f"{quoted(cell)} {cause}" if cell else "the cell is empty"
        return ValueError(f"line {self.lines[i]}: {what}; {_MEND}")


class Table:
    """The layout is judged from the opening rows; every later row must then agree with it."""

    def __init__(self, text: str, decimal: str | None, skip: int, least_width: int) -> None:
        self._lines, comments, declared = split_lines(text, skip)
        self._separator = declared or find_separator(self._lines, decimal, least_width)
        opening = list(map(_tidied, islice(rows(self._lines, self._separator), SAMPLE_ROWS)))
        typical = [cells for _, cells in opening if any(map(is_value, cells))][-100:]
        if not typical:
            raise ValueError(_no_numbers(opening))
        self.width = mode(map(len, reversed(typical)))
        typical = [cells for cells in typical if len(cells) == self.width]
        counts = [sum(map(is_value, column)) for column in zip(*typical, strict=True)]
        self.value_columns = [j for j, count in enumerate(counts) if 2 * count >= max(counts)]
        self.example = max(reversed(typical), key=lambda cells: sum(map(is_value, cells)))
        self._body = opening[(start := self._start_of_data(opening)) :]
        self.first_line = self._body[0][0]
        self.heading = opening[:start]
        above = [cells for _, cells in reversed(opening[:start])]
        above += [
            cells_of(comment, self._separator)
            for number, comment in reversed(comments.items())
            if number < self.first_line and (not above or number > self.heading[-1][0])
        ][:1]
        self.headers = [names for cells in above if (names := self._as_names(cells))]

    def _start_of_data(self, opening: list[Row]) -> int:
        def values_in(cells: list[str]) -> list[str]:
            return [cells[j] for j in self.value_columns if j < len(cells)]

        def is_data(cells: list[str]) -> bool:
            found = values_in(cells)
            worded = not all(is_value(cell) or is_missing(cell) for cell in found)
            return any(map(is_value, found)) and not (worded and len(cells) != self.width)

        start = next(i for i, (_, cells) in enumerate(opening) if is_data(cells))
        # Details such as "Run,5" above the header are no data, since data starts with a value.
        for i, (_, cells) in enumerate(opening[start:-1], start):
            if 0 not in self.value_columns or not _is_word(cells[0]):
                break
            if len(cells) >= self.width and all(map(_is_word, values_in(cells))):
                start = next((k for k in range(i, len(opening)) if is_data(opening[k][1])), start)
        unnamed_frame = ["", *map(str, range(self.width - 1))]  # The header that pandas writes.
        if opening[start][1] == unnamed_frame:
            labels = [cells[0] for _, cells in opening[start + 1 :]]
            if labels and all(label.isdigit() or not is_number(label) for label in labels):
                return start + 1
        # A first value that is missing or spoilt must not pass for a header.
        while start:
            number, cells = opening[start - 1]
            adjacent = number + 1 == opening[start][0]
            bad = [is_missing(cell) or (adjacent and is_spoilt(cell)) for cell in values_in(cells)]
            is_bare_units_row = len(cells) > 1 and set(cells) <= {"", "-"}
            if not bad or not all(bad) or is_bare_units_row:
                break
            start -= 1
        return start

    def _as_names(self, cells: list[str]) -> list[str] | None:
        """The cells as names for the columns, if there is one for each."""
        if self._separator == SPACES and len(cells) == self.width - 1:
            for j in range(len(cells)):
                if self.is_date_then_clock(j):
                    return [*cells[: j + 1], "", *cells[j + 1 :]]
        if any(cells[self.width :]) or any(self.example[len(cells) :]):
            return None
        return (cells + [""] * self.width)[: self.width]

    def is_date_then_clock(self, j: int) -> bool:
        pair = self.example[j : j + 2] if j >= 0 else []
        return len(pair) == 2 and bool(DATE.fullmatch(pair[0]) and CLOCK.fullmatch(pair[1]))

    def time_columns(self, j: int) -> range:
        """The columns that hold one time with column j: a date, a clock, AM or PM, a zone."""
        first = j - self.is_date_then_clock(j - 1)
        end = first + 1 + self.is_date_then_clock(first)
        if ":" in self.example[end - 1]:
            while end < self.width and CLOCK_SUFFIX.fullmatch(self.example[end]):
                end += 1
        return range(first, end)

    def candidates(self, times: bool) -> list[int]:
        """The columns that could be meant when none is named."""
        found = [
            j
            for j in range(self.width)
            if (is_number(self.example[j]) and (j in self.value_columns or self._is_sparse(j)))
            or (times and j in self.value_columns)
        ]
        if times:
            later_parts = {part for j in found for part in self.time_columns(j)[1:]}
            found = [j for j in found if j not in later_parts]
        is_row_index = bool(self.headers) and not any(names[0] for names in self.headers)
        if is_row_index and len(found) > 1 and found[0] == 0:
            labels = [cells[0] for _, cells in self._body]
            if any(labels == [str(i + base) for i in range(len(labels))] for base in (0, 1)):
                return found[1:]
        return found or self.value_columns

    def _is_sparse(self, j: int) -> bool:
        """Mostly missing. Passing over it would quietly leave some other column as the trace."""
        return not any(_is_word(cell) for _, cells in self._body for cell in cells[j : j + 1])

    def decimal_marks(self) -> set[str]:
        """The decimal marks that some number in the opening rows can only be read with."""
        fits = [marks_that_fit(cell) for _, cells in self._body[:100] for cell in cells]
        return {mark for marks in fits if len(marks) == 1 for mark in marks}

    def refuse_words_below_header(self, j: int, name: str | None) -> None:
        """Only units may stand between a header and its data. Any other word is a lost value."""
        for (_, above), (number, cells) in pairwise(self.heading):
            if len(above) == len(cells) == self.width and not _UNIT.fullmatch(cells[j]):
                is_header = above[j] == name if name else self.width > 1 and all(above)
                if is_header:
                    raise ValueError(
                        f"line {number}: {quoted(cells[j])} stands below the header but is not a "
                        f"number; {_MEND}"
                    )

    def column(self, j: int, count: int = 1) -> Column:
        """The cells of column j, or of `count` columns from there joined by spaces."""
        width, picked, lines = self.width, [], array("q")
        has_units = self.example[j + 1 : j + 2] and self.example[j + 1] in _TIME_UNITS
        for number, cells in rows(self._lines, self._separator, self.first_line):
            if len(cells) != width:
                cells = self._evened(number, cells)
            if has_units and tidy(cells[j + 1]) != self.example[j + 1]:
                raise ValueError(
                    f"line {number}: the unit is {quoted(cells[j + 1])}, but "
                    f"{self.example[j + 1]!r} elsewhere; convert all values to one unit"
                )
            picked.append(cells[j] if count == 1 else " ".join(cells[j : j + count]))
            lines.append(number)
        self._refuse_summary(*self._body[0], j)
        self._refuse_summary(number, [tidy(cell) for cell in cells], j)
        return Column(picked, lines)

    def _evened(self, number: int, cells: list[str]) -> list[str]:
        """Words may trail off or run on after the last value, but no value may have moved."""
        needed = self.value_columns[-1] + 1
        if len(cells) < needed or (len(cells) > needed and is_number(tidy(cells[needed]))):
            raise ValueError(
                f"line {number}: {quoted(self._lines[number - 1].strip())} has {len(cells)} "
                f"column{'s' * (len(cells) != 1)}, but other rows have {self.width}; {_MEND}"
            )
        return cells + [""] * (self.width - len(cells))

    def _refuse_summary(self, number: int, cells: list[str], j: int) -> None:
        label = cells[0]
        is_lone = sum(row[0] == label for _, row in self._body) <= 1
        if (
            j
            and _is_word(label)
            and (0 in self.value_columns or (_SUMMARY.fullmatch(label) and is_lone))
        ):
            raise ValueError(
                f"line {number}: the row {quoted(label)} looks like a total or a note, not a "
                "measurement; remove it, or put # in front of it"
            )


def _is_word(cell: str) -> bool:
    return cell[:1].isalpha() and not (is_missing(cell) or is_spoilt(cell))


def _tidied(row: Row) -> Row:
    number, cells = row
    if len(cells) > MAX_COLUMNS:
        raise ValueError(
            f"line {number} is over the limit of {MAX_COLUMNS} columns; write one value a line"
        )
    if re.match(r"\[+\s*[-.]?\d[-+.\deE]*$", cells[0].strip()) and number == 1:
        raise ValueError(f"line {number} opens a list in brackets; write one value a line")
    return number, [tidy(cell) for cell in cells]


def _no_numbers(opening: list[Row]) -> str:
    if not opening:
        return "there is no data: the file is empty, or holds only comments"
    number, cells = next((row for row in opening if re.search(r"\d", "".join(row[1]))), opening[0])
    found = f"line {number} is {quoted(' '.join(cells))}"
    if len(opening) < SAMPLE_ROWS:
        return f"there is no column of numbers; {found}"
    return f"there is no column of numbers in the first {SAMPLE_ROWS} rows; {found}. Use skip"
