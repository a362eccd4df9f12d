"""`phjax check`."""

import os
from contextlib import ExitStack
from typing import Any

import click

from phjax.cli import _options as options
from phjax.cli._options import INPUT, OUTPUT, Count
from phjax.cli._trace import read_trace

_PICTURES = (".png", ".svg", ".pdf", ".jpg", ".jpeg", ".eps")
_DATA = (".dat", ".txt", ".tsv", "")


@click.command(short_help="Test samples against the law, and plot them.")
@options.model_argument
@click.option("-n", "--count", type=Count(1000), default=10**6, help="How many samples to test.")
@options.drawing_options
@click.option("--bins", type=Count(1, 10**5), default=80, help="Classes of the histogram.")
@click.option(
    "-o",
    "--output",
    type=OUTPUT,
    help="A picture (.png, .svg, .pdf), or gnuplot data (.dat, or - for standard output).",
)
@click.option("--trace", type=INPUT, help="Compare this trace with the model, with no verdict.")
@options.trace_options
def check(
    path: str, count: int, dtype: str, bins: int, output: str | None, trace: str | None, **rest: Any
) -> None:
    """Draw samples, test them against the law, and show their normalised histogram.

    The status is 1 if the test fails, which a correct sampler does for one seed in 10,000.

    With --trace, measured data take the place of the samples. That shows how well the model fits
    them, but gives no verdict, since a long real trace rejects every model.

    \b
    Examples:
      phjax check model.json -o samples.png
      phjax check model.json --trace trace.csv -o fit.png
    """
    drawing = {name: rest.pop(name) for name in ("seed", "method", "exact")}
    if trace is None:
        options.refuse_unused(rest, "applies only with --trace")
    else:
        options.refuse_unused([*drawing, "count", "dtype"], "does not apply with --trace")
    suffix = os.path.splitext(output or "")[1].lower()
    if suffix not in _PICTURES + _DATA:
        raise click.UsageError(f"name {output} .png, .svg or .pdf, or .dat for gnuplot data")

    from phjax.cli import _comparison, _goodness, _rewards
    from phjax.models import MultivariatePhaseType
    from phjax.plot._law import is_process

    model = options.load_model(path, dtype)
    figure = _goodness.blank_figure() if suffix in _PICTURES else None
    with ExitStack() as stack:
        file = output and stack.enter_context(options.writing(output, path, trace))
        if trace is None:
            kind = _rewards if isinstance(model, MultivariatePhaseType) else _goodness
            result: _goodness.Result = kind.of_draws(model, count, bins, drawing)
        else:
            result = _comparison.of_trace(model, read_trace(trace, rest, is_process(model)), bins)
        if file and figure:
            result.draw(figure, model, os.path.basename(path))
            figure.savefig(file, format=suffix[1:], dpi=120)
        elif file:
            file.write(result.gnuplot_data(model).encode())
    click.echo("\n".join(result.report), err=output == "-")
    if not result.passed:
        raise click.ClickException("the samples do not fit the law; try another --seed or --method")
