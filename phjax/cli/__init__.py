"""The `phjax` command. JAX is imported inside each command, so that `--help` answers at once."""

import click

from phjax import __version__
from phjax.cli._build import convert, table
from phjax.cli._check import check
from phjax.cli._describe import describe
from phjax.cli._fit import fit
from phjax.cli._program import Program
from phjax.cli._sample import sample

__all__ = ["main"]


@click.group(
    "phjax",
    cls=Program,
    commands=[fit, table, convert, describe, check, sample],
    context_settings={"help_option_names": ["-h", "--help"], "show_default": True},
)
@click.version_option(__version__, prog_name="phjax")
def main() -> None:
    """Fit, inspect and draw from phase-type laws and arrival processes.

    \b
    From a trace to a billion samples:
      phjax fit trace.csv --size 5 -o model.json
      phjax sample model.json -n 1e9 --seed 1 -o samples.npy
    """
