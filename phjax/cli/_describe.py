"""`phjax describe`."""

import json

import click

from phjax.cli import _options as options


@click.command(short_help="Show a model's moments, quantiles and parameters.")
@options.model_argument
@click.option("--costs", is_flag=True, help="Also count the operations of each sampling method.")
@click.option("--json", "as_json", is_flag=True, help="Write everything as JSON, for programs.")
def describe(path: str, costs: bool, as_json: bool) -> None:
    """Show the law in the file MODEL: its moments, quantiles and parameters.

    For a process, it adds the rate and the autocorrelation; the moments and quantiles are those of
    one interval in the long run.

    \b
    Example:
      phjax describe model.json
    """
    model = options.load_model(path)
    from phjax.cli._facts import as_text, costs_as_text, facts_of, sampling_facts

    facts = facts_of(model) | (sampling_facts(model) if costs or as_json else {})
    if as_json:
        click.echo(json.dumps(facts, indent=2, allow_nan=False))
        return
    click.echo(as_text(model, facts))
    if costs:
        click.echo(f"\n{costs_as_text(model, facts)}")
