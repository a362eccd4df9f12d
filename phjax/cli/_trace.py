"""Reading a trace for a command, and saying what was read so that a wrong column shows."""

import math
from collections.abc import Iterator
from typing import Any

from phjax.cli._options import note, source

_SHOWN = 4
_LEAST_RISING = 3  # Distinct values.
_LEAST_CORRELATION = 0.05  # Below it, a long trace would be warned of for nothing that matters.
_STANDARD_ERRORS = 3.5


def read_trace(path: str, reading: dict[str, Any]) -> Any:
    from phjax.files._traces import trace_series
    from phjax.files._values import Options

    options = Options(**{name: value for name, value in reading.items() if name != "column"})
    values, column = trace_series(source(path), reading["column"], options)
    note(f"Read {values.size:,} intervals from {column.origin}.")
    cells = [str(cell).strip() for cell in column.cells[:_SHOWN]]
    first = [f"{value:.6g}" for value in values[:_SHOWN]]
    written = f" (the file has {' | '.join(cells)})" if cells != first else ""
    name = f" of {column.name!r}" if column.name else ""
    note(f"First values{name}: {', '.join(first)}{written}.")
    if column.skipped:
        note(f"Skipped {column.skipped:,} comment line{'s' * (column.skipped > 1)} among the data.")
    for warning in _warnings(values, options.timestamps):
        note(f"Warning: {warning}.")
    return values


def _warnings(values: Any, timestamps: bool) -> Iterator[str]:
    steps = values[1:] - values[:-1]
    if not steps.any():
        return
    if (steps >= 0).all() and (steps > 0).sum() + 1 >= _LEAST_RISING:
        advice = "If they are arrival times, set --timestamps; if they are ids, set --column"
        yield "the values only rise" + ("" if timestamps else f". {advice}")
        return
    centred = values / values.max()
    centred -= centred.mean()
    lag_1 = centred[1:] @ centred[:-1] / (centred @ centred)
    if abs(lag_1) > max(_LEAST_CORRELATION, _STANDARD_ERRORS / math.sqrt(values.size)):
        yield (
            f"the intervals are correlated (lag-1 autocorrelation {lag_1:.3f}). "
            "A distribution draws independent ones; only an arrival process keeps this"
        )
