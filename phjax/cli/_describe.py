"""`phjax describe`."""

import json

import click

from phjax.cli import _options as options


@click.command(short_help="Show moments, quantiles and the cost of each method.")
@options.model_argument
@click.option("--json", "as_json", is_flag=True, help="For programs.")
def describe(path: str, as_json: bool) -> None:
    """Show a model's structure, moments and quantiles, and what each method costs."""
    model = options.load_model(path)
    from phjax.cli._facts import as_text, facts_of

    facts = facts_of(model)
    click.echo(json.dumps(facts, indent=2, allow_nan=False) if as_json else as_text(model, facts))
