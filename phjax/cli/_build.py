"""The commands that write a model: `phjax fit`, `phjax table` and `phjax convert`."""

import sys
from typing import IO, Any

import click

import phjax
from phjax._errors import Refusal
from phjax.cli import _options as options
from phjax.cli._options import INPUT, Count, note
from phjax.cli._trace import read_trace

_FORMS = ("cheapest", "acyclic", "monocyclic", "hyper_fe", "hypo_fe", "dense")


def _write(model: Any, file: IO[bytes]) -> None:
    from phjax.files._models import model_text

    file.write(model_text(model).encode())


def _title(model: Any) -> str:
    return f"{type(model).__name__} of {model.size} phase{'s' * (model.size != 1)}"


@click.command(short_help="Fit a law to a trace or to moments.")
@click.argument("trace", type=INPUT, required=False)
@click.option("--size", type=Count(1), default=5, help="Phases of the law fitted to TRACE.")
@options.trace_options
@click.option("--mean", type=float, help="With --variance, in place of a trace.")
@click.option("--variance", type=float)
@click.option(
    "--form",
    type=click.Choice(["minimal", "maia", "sauer_chandy", "marie"]),
    default="minimal",
    help="For a variance above mean²: minimal draws some exact zeros, the others none.",
)
@click.option("--moments", type=float, nargs=3, help="Three raw moments, in place of a trace.")
@options.model_output
def fit(
    trace: str | None,
    size: int,
    mean: float | None,
    variance: float | None,
    form: str,
    moments: tuple[float, float, float] | None,
    output: str,
    **reading: Any,
) -> None:
    """Fit a law to a trace, to a mean and variance, or to three moments.

    TRACE is a table, a log, .npy, .mat, Parquet or .xlsx; - is standard input.
    """
    by_two = (mean, variance) != (None, None)
    if (trace is not None) + by_two + bool(moments) != 1 or (by_two and None in (mean, variance)):
        raise click.UsageError("give one of: TRACE; --mean with --variance; --moments")
    if trace is None:
        options.refuse_unused(["size", *reading], "applies only to a TRACE")
    if not by_two:
        options.refuse_unused(["form"], "applies only to --mean and --variance")

    with options.writing(output, trace) as file:
        data = None if trace is None else read_trace(trace, reading)
        options.use_precision()
        if data is not None:
            model, remark = _fit_trace(data, size)
        elif moments:
            model, remark = phjax.fit.moments(moments), ""
        else:
            assert mean is not None and variance is not None
            model, remark = phjax.fit.mean_variance(mean, variance, form=form), ""
        _write(model, file)
    note(f"Fitted {_title(model)}{remark}.")
    from phjax.plot._law import HostLaw

    if atom := HostLaw(model).atom_at_zero():
        advice = "; --form sauer_chandy gives none" if by_two else ""
        note(f"{100 * atom:.3g}% of its samples are exactly zero{advice}.")


def _fit_trace(data: Any, size: int) -> tuple[Any, str]:
    best = []

    def report(tried: int, log_likelihood: float) -> None:
        best.append(log_likelihood)
        if sys.stderr.isatty():
            click.echo(f"\rSplits tried: {tried}, best {log_likelihood:.6f}\r", err=True, nl=False)

    model = phjax.fit.hyper_erlang(data, size, progress=report)
    return model, f", mean log-likelihood {best[-1]:.6f}" if best else ""


@click.command(short_help="Make a model from a table of density values.")
@click.argument("density", type=INPUT)
@click.option("--columns", nargs=2, metavar="X DENSITY", help="Names, or numbers from 1.")
@options.text_options
@click.option("--nearest", is_flag=True, help="Draw only the listed x; do not interpolate.")
@click.option("--offset", type=float, default=0.0, help="Added to every draw.")
@options.model_output
def table(
    density: str, columns: Any, nearest: bool, offset: float, output: str, **reading: Any
) -> None:
    """Make a Tabulated model from a file of x and density values.

    The density need not be normalised. The output of gnuplot's `set table` is read as it is.
    """
    from phjax.files._traces import read_density

    wanted: Any = columns and [options.name_or_number(column) for column in columns]
    with options.writing(output, density) as file:
        x, values = read_density(options.source(density), wanted, **reading)
        options.use_precision()
        model = phjax.bounded.Tabulated.from_density(x, values, nearest=nearest, offset=offset)
        _write(model, file)
    note(f"Tabulated {x.size:,} points from {x[0]:g} to {x[-1]:g}, mean {model.mean():.6g}.")


@click.command(context_settings={"token_normalize_func": lambda text: text.replace("-", "_")})
@options.model_argument
@click.option("--to", "form", type=click.Choice(_FORMS, case_sensitive=False), required=True)
@options.model_output
def convert(path: str, form: str, output: str) -> None:
    """Write the same law in another form.

    cheapest has the fewest jumps a draw that the search finds; dense lists alpha and A.
    """
    model = options.load_model(path)
    from phjax.models._distribution import MatrixDistribution

    if not isinstance(model, MatrixDistribution):
        raise Refusal(f"{path} is a {type(model).__name__}; only laws with phases have forms")
    with options.writing(output) as file:
        if form == "dense":
            signed = isinstance(model, phjax.MatrixExponential)
            converted = model if signed else phjax.PhaseType(model.alpha, model.A)  # type: ignore[attr-defined]
        else:
            name = form if form == "cheapest" else f"to_{form}"
            converted = getattr(phjax.transform, name)(model)
        _write(converted, file)
    note(f"Converted {_title(model)} to {_title(converted)}.")
