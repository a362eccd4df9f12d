"""`phjax fit`."""

import os
import re
import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import click

import phjax
from phjax._errors import Refusal
from phjax.cli import _options as options
from phjax.cli._build import title, write_model
from phjax.cli._options import INPUT, Count, note, refuse_unused
from phjax.cli._trace import Trace, read_trace

_MOMENT_FORMS = ("minimal", "maia", "sauer_chandy", "marie")
_TRACE_FORMS = ("hyper_erlang", "acyclic", "coxian", "general")
_SIZE, _SIZE_FOR_BURSTS = 5, 64
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|inf"


@click.command(short_help="Fit a law or a process to data, to moments or to another law.")
@click.argument("trace", type=INPUT, required=False)
@click.option(
    "--size", type=Count(1), help=f"Phases: {_SIZE}, or {_SIZE_FOR_BURSTS} with --match bursts."
)
@click.option("--process", is_flag=True, help="Fit an arrival process, which keeps correlation.")
@click.option(
    "--match",
    type=click.Choice(["likelihood", "bursts", "tails"]),
    default="likelihood",
    help="bursts is for --process, and suits queues; tails is for --law.",
)
@click.option(
    "--form",
    type=click.Choice([*_TRACE_FORMS, *_MOMENT_FORMS]),
    help="The first four are for a TRACE, with hyper_erlang by default. The rest are for a "
    "variance above mean²: the default, minimal, draws some exact zeros, the others none.",
)
@options.trace_options
@click.option("--mean", type=float, help="With --variance, in place of a trace.")
@click.option("--variance", type=float, help="Goes with --mean.")
@click.option("--moments", type=float, nargs=3, help="Three raw moments, in place of a trace.")
@click.option("--law", help="A model file, or a SciPy law such as 'weibull_min(1.5, scale=2)'.")
@options.model_output
def fit(
    trace: str | None,
    size: int | None,
    process: bool,
    match: str,
    form: str | None,
    mean: float | None,
    variance: float | None,
    moments: tuple[float, float, float] | None,
    law: str | None,
    output: str,
    **reading: Any,
) -> None:
    """Fit a law or a process to a trace; or a law to moments or to another law.

    TRACE is a table, a log, .npy, .mat, Parquet or .xlsx; - is standard input.

    The model is written as JSON, and remarks on the fit go to standard error.

    \b
    Examples:
      phjax fit trace.csv --size 5 -o model.json
      phjax fit lives.csv --observed died --form coxian -o life.json
      phjax fit packets.log --timestamps --process --match bursts -o traffic.json
      phjax fit --mean 2 --variance 1 -o model.json
    """
    by_two = (mean, variance) != (None, None)
    sources = (trace is not None) + by_two + bool(moments) + (law is not None)
    if sources != 1 or (by_two and None in (mean, variance)):
        raise click.UsageError("give one of: TRACE; --mean with --variance; --moments; --law")
    if trace is None:
        refuse_unused(["process", *reading], "applies only to a TRACE")
    if by_two or moments:
        refuse_unused(["size", "match"], "applies only to a TRACE or to --law")
    for value, values, applies, where in (
        (form, _MOMENT_FORMS, by_two, "--mean and --variance"),
        (form, _TRACE_FORMS, trace is not None and not process, "a law fitted to a TRACE"),
        (match, ["bursts"], process, "--process"),
        (match, ["tails"], law is not None, "--law"),
    ):
        if value in values and not applies:
            name = "--form" if value is form else "--match"
            raise click.UsageError(f"{name} {value} applies only to {where}")
    size = size or (_SIZE_FOR_BURSTS if match == "bursts" else _SIZE)

    model: Any
    with options.writing(output, trace, law if law and os.path.isfile(law) else None) as file:
        data = None if trace is None else read_trace(trace, reading, process)
        options.use_precision()
        if data is not None:
            model, remarks = _of_trace(data, size, match if process else None, form)
        elif law is not None:
            model, remarks = _searched(
                partial(phjax.fit.distribution, _law(law), size, match=match)
            )
            remarks.insert(0, f"Fitted {title(model)}.")
        else:
            if moments:
                model = phjax.fit.moments(moments)
            else:
                assert mean is not None and variance is not None
                model = phjax.fit.mean_variance(mean, variance, form=form or "minimal")
            remarks = [f"Fitted {title(model)}."]
        write_model(model, file)
    note("\n".join(remarks))
    from phjax.plot._law import HostLaw

    if not process and (atom := HostLaw(model).atom_at_zero()):
        advice = "; --form sauer_chandy gives none" if by_two else ""
        note(f"{100 * atom:.3g}% of its samples are exactly zero{advice}.")


def _of_trace(data: Trace, size: int, match: str | None, form: str | None) -> tuple[Any, list[str]]:
    from phjax.cli._scores import free_parameters, log_likelihood

    fitter: Callable[..., Any] = phjax.fit.hyper_erlang
    if match:
        fitter = partial(phjax.fit.arrival_process, match=match)
    elif form in _TRACE_FORMS[1:]:
        fitter = partial(phjax.fit.phase_type, form=form)
    model, remarks = _searched(partial(fitter, data.times, size, **data.columns))
    total, count = log_likelihood(model, data)
    parameters = free_parameters(model)
    return model, [
        f"Fitted {title(model)}, mean log-likelihood {total / count:.6f}.",
        f"Log-likelihood {total:.2f}, AIC {2 * parameters - 2 * total:.2f} with {parameters} "
        f"free parameter{'s' * (parameters != 1)}.",
        *remarks,
    ]


def _searched(search: Callable[..., Any]) -> tuple[Any, list[str]]:
    """The model, and what the search has to say of it."""
    from phjax.fit._climb import BudgetWarning

    bar = click.progressbar(
        map(str, range(1000)),
        length=1000,
        label="Fitting",
        file=sys.stderr,
        hidden=not sys.stderr.isatty(),
        show_eta=False,
        item_show_func=lambda text: text,
    )

    def report(tried: int, score: float) -> None:
        # No search knows its rounds in advance, so each takes a share of what is left.
        bar.update((1000 - bar.pos) // 10, f"{tried} tried, best {score:.6f}")

    with bar, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        model = search(progress=report)
        bar.update(1000 - bar.pos)
    converged = not any(warning.category is BudgetWarning for warning in caught)
    return model, ["The search converged."] * converged + [f"Warning: {w.message}" for w in caught]


def _law(text: str) -> object:
    if text == "-" or os.path.exists(text):
        return options.load_model(text)
    from scipy import stats

    call = re.fullmatch(r"\s*(\w+)\s*(?:\((.*)\))?\s*", text)
    family = getattr(stats, call[1], None) if call else None
    if not call or not isinstance(family, stats.rv_continuous):
        raise Refusal(
            f"{text!r} is no file, and no continuous law of scipy.stats such as 'lognorm(0.5)'"
        )
    shapes = re.findall(r"\w+", family.shapes or "")
    names, given = [*shapes, "loc", "scale"], dict[str, float]()
    usage = Refusal(f"{text!r} must have the form {call[1]}({', '.join([*shapes, 'scale=1'])})")
    for at, part in enumerate(call[2].split(",") if call[2] else []):
        found = re.fullmatch(rf"\s*(?:(\w+)\s*=\s*)?({_NUMBER})\s*", part)
        # A number after the shapes would be SciPy's `loc`, though it often means the scale.
        name = found and (found[1] or (shapes[at] if at < len(shapes) else None))
        if not found or not name or name not in names or name in given:
            raise usage
        given[name] = float(found[2])
    if not set(shapes) <= set(given):
        raise usage
    return family(**given)
