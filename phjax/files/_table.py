"""A text table under the two rules: a column has no rival, and each value is read whole."""

import re
from array import array
from itertools import pairwise

from phjax._errors import Refusal
from phjax.files import _cells
from phjax.files._cells import DURATION, UNIT, is_counter, is_missing, is_number, is_word, tidy
from phjax.files._layout import joined, lay_out
from phjax.files._neighbours import refuse_split_values
from phjax.files._rows import SPACES, Lines
from phjax.files._values import MEND, Column, Options

_SUMMARY = re.compile(r"(?i)(?:grand )?(?:totals?|sum|summe|gesamt|mean|average)\s*:?")
_UNITS_ROW = re.compile(
    rf"\D{{0,3}}|.*[\])]|[-=+: ]+|(?i:(in )?(\w*se[ck]\w*|bytes|{UNIT.pattern}))"
)
_NAME = re.compile(r"\b(?!PT?\d)[^\W\d]+(?:[-_]?\d\w*)+(?![.,:]\d)")  # X11, web-01
_LENGTH = re.compile(r"(?i)dur[aé]|dauer|took|wait|elapsed|length")


class Table:
    """The layout is judged from the opening rows; every later row must then agree with it."""

    def __init__(self, lines: Lines, options: Options, wanted: int | str | None) -> None:
        lines.find_separator(options, wanted if isinstance(wanted, int) else 1)
        self._layout = layout = lay_out(lines, options, isinstance(wanted, int))
        self._lines, self._options, self._wanted = lines, options, wanted
        self.headers, self.example, self._is_spaced = (
            layout.headers,
            layout.example,
            lines.separator == SPACES,
        )
        self._window, self._cells, self._places = range(0), list[str](), array("q")

    def candidates(self) -> list[int]:
        """The columns that could be meant: those with digits, whether they can be read or not."""
        layout, names = self._layout, self._layout.names
        opening = {span: [joined(row, span) for _, row in layout.body] for span in layout.spans}
        if self.headers and not any(row[0] for row in self.headers) and len(opening) > 1:
            is_index = is_counter(labels := opening[layout.spans[0]]) and labels[0] in "01"
            if is_index or (self._wanted is None and layout.has_row_names()):
                del opening[layout.spans[0]]
        stamps = [span for span, cells in opening.items() if self._are_stamps(cells)]
        if stamps and self._options.time_format:
            return [span.start for span in stamps]
        stamps = [] if self._options.timestamps else stamps
        rivals = [span for span in opening if span in layout.valued and span not in stamps]
        others = [span for span in opening if span not in rivals + stamps]
        # Whole numbers may be ids, so beside them even a name such as X11, or a void, is a rival.
        may_be_ids = all(cell.isdigit() for span in rivals for cell in opening[span])
        for span in others:
            cells = set(opening[span] if rivals[1:] else self._read(span, range(layout.width)))
            text = "\n".join(cells) if may_be_ids else _NAME.sub("", "\n".join(cells))
            is_void = may_be_ids and names[span.start] and all(map(is_missing, map(tidy, cells)))
            rivals += [span] if is_void or re.search(r"\d", text) else []
        if may_be_ids and rivals:  # So are stamps beside a count, and a clock with its own name.
            is_count = not rivals[0].start and layout.body[1:] and is_counter(opening[rivals[0]])
            rivals += [s for s in stamps if is_count or any(names[s.start + 1 : s.stop])]
        return sorted(span.start for span in rivals or stamps or layout.valued)

    def _are_stamps(self, cells: list[str]) -> bool:
        """A bare clock may be a duration, unless it rises through the day."""
        times = [cell for cell in cells if self._options.is_time(cell) and not is_number(cell)]
        if self._options.time_format or not all(re.fullmatch(r"\d+:[\d:.,]+", t) for t in times):
            return 2 * sum(not DURATION.fullmatch(time) for time in times) > len(cells)
        clocks = [(int(time.split(":")[0]), time) for time in times]
        is_rising = len(cells) == len(clocks) > 1 and clocks == sorted(clocks)
        return is_rising and clocks[0][0] >= 5 and clocks[-1][0] < 24

    def column(self, j: int) -> Column:
        layout, timestamps = self._layout, self._options.timestamps
        span = next(span for span in layout.spans if j in span)
        names = list(filter(None, layout.names[span.start : span.stop]))
        if not (timestamps or "day" in joined(self.example, span)):
            span = range(j, j + 1) if names[1:] or not self._is_spaced else span
        if names[1:] and _LENGTH.search(names[-1]):  # A duration beside a date is not its clock.
            span = range(j, j + 1)
        cells = self._read(span, range(max(span.start - 1, 0), min(span.stop + 1, layout.width)))
        origin = f"column {span.start + 1}, lines {self._places[0]} to {self._places[-1]}"
        origin += f", below a heading that ends on line {layout.top}" * bool(layout.heading)
        fits = [_cells.marks_that_fit(cell) for _, row in layout.body[:100] for cell in row]
        marks = frozenset(mark for marks in fits if len(marks) == 1 for mark in marks)
        comments = sorted(number for number in self._lines.comments if number > layout.top)
        column = Column(cells, self._places, origin, layout.names[j], marks, len(comments))
        if self._wanted is None and not timestamps and self._are_stamps(cells[:1000]):
            mend = "set timestamps for the intervals between times, or set column for durations"
            raise column.fault(0, "is a time, not a number", mend)
        self._refuse_lost_rows(span.start, comments)
        before, after = (self._read(range(k, k + 1)) for k in (span.start - 1, span.stop))
        refuse_split_values(column, layout, span, before, after)
        return column

    def _read(self, span: range, window: range = range(0)) -> list[str]:
        """Every row's cell. The file is split again unless the columns of `window` are at hand."""
        if not set(window) <= set(self._window):
            self._window, self._cells, self._places = window, [], array("q")
            width, kept = self._layout.width, slice(window.start, window.stop)
            for number, row in self._lines.rows(self._layout.body[0][0]):
                self._cells += (row if len(row) == width else self._evened(number, row, span))[kept]
                self._places.append(number)
        parts = [
            self._cells[self._window.index(j) :: len(self._window)]
            for j in span
            if j in self._window
        ]
        if len(parts) > 1:
            return list(map(" ".join, zip(*(map(str.strip, p) for p in parts), strict=True)))
        return parts[0] if parts else []

    def _evened(self, number: int, row: list[str], span: range) -> list[str]:
        """Words may trail off or run on after the last value, but no value may have moved."""
        valued, width, is_value = self._layout.valued, self._layout.width, self._options.is_value
        values = (tidy(joined(row, span)) for span in valued if self._is_spaced)
        is_log = self._is_spaced and self._options.timestamps and not span.start
        is_fit = len(row) >= (span if is_log else valued[-1]).stop
        if is_fit and not is_log:
            runs_on = is_value(tidy("".join(row[valued[-1].stop :][:1])))
            is_fit = not runs_on and all(is_value(cell) or is_missing(cell) for cell in values)
        if not is_fit:
            has = f"has {len(row)} column{'s' * (len(row) != 1)}"
            raise self._lines.fault(number, f"{has}, but other rows have {width}; {MEND}")
        return row + [""] * (width - len(row))

    def _refuse_lost_rows(self, j: int, comments: list[int]) -> None:
        """Rows that are data but would be skipped, and rows that are none but would be read."""
        layout, lines, wanted = self._layout, self._lines, str(self._wanted).strip().casefold()
        is_named = isinstance(self._wanted, str)
        for (_, above), (number, row) in pairwise(layout.heading):
            if len(above) == len(row) == layout.width and row[j].casefold() != wanted:
                is_header = above[j].casefold() == wanted or (
                    above[1:] and all(above) and not is_named
                )
                if is_header and not _UNITS_ROW.fullmatch(row[j]):
                    raise Refusal(f"line {number}: {row[j]!r} is not a number; {MEND}")
        has_labels = layout.valued[0].start > 0
        for number in (n for n in comments if has_labels and re.match(r" *#\d", lines.all[n - 1])):
            raise lines.fault(number, "may be a comment or a row; add a space, or quote it")
        for number, row in (layout.body[0], next(lines.rows(self._places[-1]))):
            label = tidy(joined(row, layout.spans[0]))
            is_total = _SUMMARY.fullmatch(label) and sum(r[0] == label for _, r in layout.body) < 2
            is_note = not has_labels and is_word(label) and not self._options.is_time(label)
            if j and (is_total or is_note):
                raise lines.fault(number, f"looks like a total or a note; {MEND}")
