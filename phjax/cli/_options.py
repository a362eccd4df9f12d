"""Arguments that several commands take."""

import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from decimal import Decimal, InvalidOperation
from typing import IO, Any

import click

import phjax
from phjax._errors import Refusal

INPUT = click.Path(exists=True, dir_okay=False, allow_dash=True)
OUTPUT = click.Path(dir_okay=False, readable=False, allow_dash=True)
LAST_INDEX = 2**63
LAW_COLUMNS = ("censored", "observed", "upper", "entry", "weights")


class Count(click.ParamType):
    """A whole number, also as 1e9, 1_000 or 1,000. It never passes through a float."""

    name = "count"

    def __init__(self, least: int = 0, most: int = LAST_INDEX) -> None:
        self.least, self.most = least, most

    def convert(self, value: Any, param: Any, ctx: Any) -> int:
        text = str(value)
        if re.fullmatch(r"[1-9]\d{0,2}(,\d{3})+", text):
            text = text.replace(",", "")
        if re.fullmatch(r"\d{1,3}\.\d{3}", text):
            self.fail(f"{value!r} may or may not mean thousands; leave out the point", param, ctx)
        try:
            number = Decimal(text)
            if self.least <= number <= self.most and number == int(number):
                return int(number)
        except InvalidOperation:
            pass
        self.fail(f"{value!r} is not a whole number from {self.least} to {self.most}", param, ctx)


def name_or_number(text: str | None) -> int | str | None:
    return int(text) if text and re.fullmatch(r"-?[0-9]{1,9}", text) else text


def _together(*decorators: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def apply(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def _column(name: str, text: str) -> Callable[[Any], Any]:
    return click.option(
        name, metavar="COLUMN", callback=lambda ctx, param, text: name_or_number(text), help=text
    )


model_argument = click.argument("path", metavar="MODEL", type=INPUT)
model_output = click.option(
    "-o", "--output", type=OUTPUT, default="-", help="The model file; - is standard output."
)
text_options = _together(
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark, if unclear."),
    click.option("--encoding", help="A legacy code page, such as cp1251, for column names."),
    click.option("--skip", type=Count(), default=0, help="Opening lines to ignore."),
)
trace_options = _together(
    _column("--column", "The trace's column: a name, or a number from 1."),
    _column("--censored", "1 where a time is only a lower bound, and 0 where it is exact."),
    _column("--observed", "The reverse: 1 where the event was seen."),
    _column("--upper", "The upper end of each time; inf where it has none."),
    _column("--entry", "What each time had to exceed to be seen at all."),
    _column("--weights", "How often each row occurred."),
    _column("--marks", "For a process: the mark of each arrival, from 1."),
    click.option("--timestamps", is_flag=True, help="The column holds arrival times."),
    click.option(
        "--time-format", help="Their layout, such as '%d/%m/%y %H:%M', or %s for numbers."
    ),
    click.option("--sort", is_flag=True, help="Put the arrival times in order first."),
    text_options,
)
drawing_options = _together(
    click.option(
        "--seed",
        type=Count(most=LAST_INDEX - 1),
        default=0,
        help="The same seed gives the same samples.",
    ),
    click.option(
        "--method", default="auto", help="One of those that `phjax describe --costs` lists."
    ),
    click.option("--exact", is_flag=True, help="Leave the fitted table out of the choice."),
    click.option(
        "--dtype",
        type=click.Choice(["float64", "float32"]),
        default="float64",
        help="The precision of the samples.",
    ),
)


def source(path: str) -> Any:
    return sys.stdin.buffer if path == "-" else path


def use_precision(dtype: str = "float64") -> None:
    """Until the command ends."""
    import jax

    click.get_current_context().with_resource(jax.enable_x64(dtype == "float64"))


def load_model(path: str, dtype: str = "float64") -> Any:
    use_precision(dtype)
    try:
        return phjax.load(source(path))
    except Refusal as error:
        if "this is not JSON" in str(error) and not path.lower().endswith(".json"):
            raise Refusal(f"{error}. A trace needs `phjax fit` first") from error
        raise


def refuse_unused(names: Any, reason: str) -> None:
    ctx = click.get_current_context()
    for param in ctx.command.params:
        given = ctx.get_parameter_source(param.name or "") != click.core.ParameterSource.DEFAULT
        if param.name in names and given:
            raise click.UsageError(f"{param.opts[-1]} {reason}")


@contextmanager
def writing(path: str, *inputs: str | None) -> Iterator[IO[bytes]]:
    """Standard output, or a file that appears only when it is complete."""
    from phjax.files._atomic import replacing

    if path == "-":
        sys.stdout.flush()
        yield sys.stdout.buffer
        return
    for other in inputs:
        if other not in (None, "-") and os.path.isfile(path) and os.path.samefile(path, str(other)):
            raise Refusal(f"{path} is also the input; give the output another name")
    with replacing(path) as file:
        yield file


def note(text: str) -> None:
    click.echo(text, err=True)


def progress_bar(length: int, label: str, hidden: bool = False) -> Any:
    hidden = hidden or not sys.stderr.isatty()
    return click.progressbar(length=length, label=label, file=sys.stderr, hidden=hidden)
