"""`phjax sample`."""

import gzip
import math
import os
import shutil
import sys
from contextlib import ExitStack
from functools import partial
from typing import Any

import click

from phjax._errors import Refusal
from phjax.cli import _options as options
from phjax.cli._options import LAST_INDEX, OUTPUT, Count

_FORMATS = {".npy": "npy", ".csv": "csv", ".tsv": "tsv", ".txt": "text", ".dat": "text", "": "text"}


@click.command()
@options.model_argument
@click.option("-n", "--count", type=Count(), help="How many, such as 1e9; 10 without --until.")
@click.option("--until", type=float, metavar="TIME", help="Stop before the clock reaches this.")
@click.option("--timestamps", is_flag=True, help="Write arrival times in place of intervals.")
@click.option("--start", type=Count(), default=0, help="The index of the first sample.")
@options.drawing_options
@click.option("-o", "--output", type=OUTPUT, default="-", help="A .npy, .csv, .tsv or .txt file.")
@click.option(
    "--format",
    "form",
    type=click.Choice(sorted(set(_FORMATS.values()))),
    help="By default it follows the output's name.",
)
def sample(
    path: str,
    count: int | None,
    until: float | None,
    timestamps: bool,
    start: int,
    dtype: str,
    output: str,
    form: str | None,
    **drawing: Any,
) -> None:
    """Draw samples, or the intervals and marks of a process.

    Memory does not grow with the count. Runs with one seed that are joined by --start equal a
    single run. With --until or --timestamps, the samples of a law are the intervals of a path.

    A process gives two columns, which phjax fit reads back with --column 1 --marks 2.

    \b
    Examples:
      phjax sample model.json -n 1e6 --seed 1 -o samples.npy
      phjax sample traffic.json --until 3600 --timestamps -o hour.csv
    """
    name = output.lower()
    form = form or _FORMATS.get(os.path.splitext(name.removesuffix(".gz"))[1])
    if form is None:
        raise click.UsageError(f"name {output} .npy, .csv, .tsv or .txt, or give --format")
    if until is not None and not 0 <= until < math.inf:
        raise click.UsageError(f"--until is {until}; it must be finite and not negative")
    if count is None:
        count = 10 if until is None else LAST_INDEX - start
    if start + count > LAST_INDEX:
        raise click.UsageError("--start plus -n is past the end of the stream, at 2**63")
    on_screen = output == "-" and sys.stdout.isatty()
    if on_screen and form == "npy":
        raise click.UsageError("npy is binary; give -o FILE, or a pipe")

    import numpy as np

    from phjax.cli._formats import encode, npy_header
    from phjax.cli._stream import Stream

    stream = Stream(options.load_model(path, dtype), **drawing)
    timed = timestamps or until is not None
    blocks = partial(stream.timed_blocks, until, timestamps) if timed else stream.blocks
    kind = np.dtype(float) if timestamps else stream.dtype
    rows = count
    if until is not None:
        rows = max(stream.expected_within(until, start + count) - start, 0)
        if form == "npy":  # Its header holds the count, and a pipe cannot be rewound.
            rows = sum(len(values) for values, _ in blocks(start, count))
    with ExitStack() as stack:
        file: Any = stack.enter_context(options.writing(output, path))
        if name.endswith(".gz"):
            file = stack.enter_context(gzip.GzipFile("", "wb", 1, file, mtime=0))
        elif output != "-" and os.path.isfile(file.name):
            least = kind.itemsize if form == "npy" else 2
            _check_room(output, file.name, rows * least * math.prod(stream.row))
        if form == "npy":
            file.write(npy_header((rows, *stream.row), kind))
        bar = stack.enter_context(
            options.progress_bar(rows + start * (timed or not stream.sampler), "Drawing", on_screen)
        )
        for values, marks in blocks(start, count, bar.update):
            file.write(encode(values, marks, form))


def _check_room(output: str, scratch: str, least_bytes: int) -> None:
    usage = shutil.disk_usage(scratch)
    if usage.total and least_bytes > usage.free:  # Some network file systems report nothing.
        raise Refusal(
            f"{output} needs at least {least_bytes / 1e9:,.2f} GB, and {usage.free / 1e9:,.2f} GB "
            "is free; draw fewer, or send them down a pipe"
        )
