"""`phjax sample`."""

import gzip
import math
import os
import shutil
import sys
from contextlib import ExitStack
from typing import Any

import click

from phjax._errors import Refusal
from phjax.cli import _options as options
from phjax.cli._options import LAST_INDEX, OUTPUT, Count

_FORMATS = {".npy": "npy", ".csv": "csv", ".tsv": "tsv", ".txt": "text", ".dat": "text", "": "text"}


@click.command()
@options.model_argument
@click.option("-n", "--count", type=Count(), default=10, help="How many, such as 1e9.")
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
    path: str, count: int, start: int, dtype: str, output: str, form: str | None, **drawing: Any
) -> None:
    """Draw samples, or the intervals and marks of a process.

    Memory does not grow with the count. Runs with one seed that are joined by --start equal a
    single run.
    """
    name = output.lower()
    form = form or _FORMATS.get(os.path.splitext(name.removesuffix(".gz"))[1])
    if form is None:
        raise click.UsageError(f"name {output} .npy, .csv, .tsv or .txt, or give --format")
    if start + count > LAST_INDEX:
        raise click.UsageError("--start plus -n is past the end of the stream, at 2**63")
    on_screen = output == "-" and sys.stdout.isatty()
    if on_screen and form == "npy":
        raise click.UsageError("npy is binary; give -o FILE, or a pipe")

    from phjax.cli._formats import encode, npy_header
    from phjax.cli._stream import Stream

    stream = Stream(options.load_model(path, dtype), **drawing)
    is_path = stream.sampler is None
    with ExitStack() as stack:
        file: Any = stack.enter_context(options.writing(output, path))
        if name.endswith(".gz"):
            file = stack.enter_context(gzip.GzipFile("", "wb", 1, file, mtime=0))
        elif output != "-" and os.path.isfile(file.name):
            least = stream.dtype.itemsize if form == "npy" else 2
            _check_room(output, file.name, count * least * math.prod(stream.row))
        if form == "npy":
            file.write(npy_header((count, *stream.row), stream.dtype))
        bar = stack.enter_context(
            options.progress_bar(count + start * is_path, "Drawing", on_screen)
        )
        for values, marks in stream.blocks(start, count, bar.update):
            file.write(encode(values, marks, form))


def _check_room(output: str, scratch: str, least_bytes: int) -> None:
    usage = shutil.disk_usage(scratch)
    if usage.total and least_bytes > usage.free:  # Some network file systems report nothing.
        raise Refusal(
            f"{output} needs at least {least_bytes / 1e9:,.2f} GB, and {usage.free / 1e9:,.2f} GB "
            "is free; draw fewer, or send them down a pipe"
        )
