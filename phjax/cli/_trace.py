"""Reading a trace for a command, and saying what was read so that a wrong column shows."""

import math
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import click

from phjax.cli._options import LAW_COLUMNS, note, refuse_unused, source

if TYPE_CHECKING:  # They would slow down --help.
    from phjax.files._traces import Series
    from phjax.files._values import Column, Options
    from phjax.fit._types import Floats

_TRUE, _FALSE = ["1", "1.0", "1,0", "true", "yes"], ["0", "0.0", "0,0", "false", "no"]
_SHOWN = 4
_LEAST_RISING = 3  # Distinct values.
_LEAST_CORRELATION = 0.05  # Below it, a long trace would be warned of for nothing that matters.
_STANDARD_ERRORS = 3.5


class Trace(NamedTuple):
    times: "Floats"
    # By the names of the fitting functions' arguments.
    columns: dict[str, "Floats"]


def read_trace(path: str, reading: dict[str, Any], for_process: bool) -> Trace:
    from phjax.files._source import naming
    from phjax.files._traces import trace_and_columns, trace_series
    from phjax.files._values import Options

    options = Options(**{name: reading[name] for name in Options._fields})
    wanted = {name: reading[name] for name in (*LAW_COLUMNS, "marks") if reading[name] is not None}
    _refuse_conflicts(wanted, options, for_process)
    file = source(path)
    if wanted:
        series, others = trace_and_columns(file, reading["column"], [*wanted.values()], options)
    else:
        series, others = trace_series(file, reading["column"], options), []
    _describe(series, "times" if set(wanted) - {"marks"} else "intervals")
    with naming(file):
        columns = dict(map(partial(_read, series, options), wanted, others))
    if flags := {"censored", "upper"} & set(columns):
        inexact = columns["censored"] if "censored" in flags else columns["upper"] > series.values
        note(f"{int(inexact.sum()):,} of them are censored.")
    if not set(wanted) - {"marks"}:  # Otherwise the rows are in no order of time.
        for warning in _warnings(series.values, options.timestamps, for_process):
            note(f"Warning: {warning}.")
    return Trace(series.values, columns)


def _refuse_conflicts(wanted: dict[str, Any], options: "Options", for_process: bool) -> None:
    if for_process:
        refuse_unused(LAW_COLUMNS, "applies only to a law, not to a process")
    else:
        refuse_unused(["marks"], "applies only to a process")
    if options.timestamps:
        refuse_unused(LAW_COLUMNS, "applies only to durations, not to --timestamps")
    if options.sort:
        refuse_unused(["marks"], "would be parted from their times by --sort; sort the file")
    if len({"censored", "observed", "upper"} & set(wanted)) > 1:
        raise click.UsageError("give one of --censored, --observed and --upper")


def _read(trace: "Series", options: "Options", name: str, column: "Column") -> tuple[str, "Floats"]:
    """One more column, checked here so that a refusal can name its line."""
    import numpy as np

    from phjax.files._cells import is_missing
    from phjax.files._times import has_unit, to_seconds

    if name in ("censored", "observed"):
        words = np.char.lower(np.char.strip(np.asarray(column.cells, str)))
        cause = "is not 1 or 0, true or false, yes or no"
        column.require(
            np.isin(words, _TRUE + _FALSE), cause, "recode the column, and keep every row"
        )
        return "censored", np.isin(words, _TRUE if name == "censored" else _FALSE).astype(float)
    if name == "upper" and isinstance(column.cells, list):
        # The usual advice, to comment the line out, would drop the censored times.
        cells = [cell.strip().lower() for cell in column.cells]
        given = np.array(["inf" in cell or not is_missing(cell) for cell in cells])
        column.require(given, "is no upper end", "write inf where a time has none")
    values = to_seconds(column, options._replace(timestamps=False, time_format=None))
    (times, own), is_time = trace, name in ("upper", "entry")
    is_duration, wants_duration = has_unit(column, options), is_time and has_unit(own, options)
    if is_duration and not wants_duration:
        mend = "write the times as durations too" if is_time else f"--{name} takes plain numbers"
        raise column.fault(0, "is a duration", mend)
    if wants_duration and not is_duration:
        cause = "has no unit, but the times are durations"
        column.require(np.isin(values, [0, np.inf]), cause, "write it as a duration too")
    if name == "upper":
        column.require(values >= times, "is below the time that it bounds")
    elif name == "marks":
        column.require((values >= 1) & (values == values.round()), "is not a mark: 1, 2, 3, ...")
    else:
        column.require((values >= 0) & (values < np.inf), "is not a finite number from 0 up")
    return name, values[-len(times) :]  # The first stamp ends no interval.


def _describe(series: "Series", what: str) -> None:
    values, column = series
    note(f"Read {values.size:,} {what} from {column.origin}.")
    cells = [str(cell).strip() for cell in column.cells[:_SHOWN]]
    first = [f"{value:.6g}" for value in values[:_SHOWN]]
    written = f" (the file has {' | '.join(cells)})" if cells != first else ""
    name = f" of {column.name!r}" if column.name else ""
    note(f"First values{name}: {', '.join(first)}{written}.")
    if column.skipped:
        note(f"Skipped {column.skipped:,} comment line{'s' * (column.skipped > 1)} among the data.")


def _warnings(values: "Floats", timestamps: bool, for_process: bool) -> Iterator[str]:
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
    if not for_process and abs(lag_1) > max(
        _LEAST_CORRELATION, _STANDARD_ERRORS / math.sqrt(values.size)
    ):
        yield (
            f"the intervals are correlated (lag-1 autocorrelation {lag_1:.3f}). "
            "A distribution draws independent ones; `phjax fit --process` keeps this, and with "
            "--match bursts what a queue feels of it"
        )
