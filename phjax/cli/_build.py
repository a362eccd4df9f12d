"""`phjax table` and `phjax convert`."""

from typing import IO, Any

import click

import phjax
from phjax._errors import Refusal
from phjax.cli import _options as options
from phjax.cli._options import INPUT, note

_FORMS = ("cheapest", "acyclic", "monocyclic", "hyper_fe", "hypo_fe", "dense")


def write_model(model: Any, file: IO[bytes]) -> None:
    from phjax.files._models import model_text

    file.write(model_text(model).encode())


def title(model: Any) -> str:
    return f"{type(model).__name__} of {model.size} phase{'s' * (model.size != 1)}"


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

    The mass between two rows is spread evenly, so give a curved density many rows.

    \b
    Example:
      phjax table density.dat -o table.json
    """
    from phjax.files._traces import read_density

    wanted: Any = columns and [options.name_or_number(column) for column in columns]
    with options.writing(output, density) as file:
        x, values = read_density(options.source(density), wanted, **reading)
        options.use_precision()
        model = phjax.bounded.Tabulated.from_density(x, values, nearest=nearest, offset=offset)
        write_model(model, file)
    note(f"Tabulated {x.size:,} points from {x[0]:g} to {x[-1]:g}, mean {model.mean():.6g}.")


@click.command(context_settings={"token_normalize_func": lambda text: text.replace("-", "_")})
@options.model_argument
@click.option(
    "--to",
    "form",
    type=click.Choice(_FORMS, case_sensitive=False),
    required=True,
    help="The form to write.",
)
@options.model_output
def convert(path: str, form: str, output: str) -> None:
    """Write the same law in another form.

    cheapest has the fewest jumps a draw that the search finds; dense lists alpha and A.

    acyclic is one chain of stages, and monocyclic a chain of blocks that may repeat. hyper_fe and
    hypo_fe are the forms that the rejection methods draw from.

    \b
    Example:
      phjax convert model.json --to monocyclic -o monocyclic.json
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
        write_model(converted, file)
    note(f"Converted {title(model)} to {title(converted)}.")
