"""The limits of the command, the plots and the adapters."""

import io
from pathlib import Path

import jax
import numpy as np
from click.testing import CliRunner
from matplotlib.figure import Figure
from scipy import stats

import phjax
from phjax import plot, unconstrained
from phjax.adapters import Draws
from phjax.cli import main
from phjax.cli._stream import Stream
from tests.limits.case import assert_close, assert_law, key, limit
from tests.limits.laws import erlang_chain, exponential, repairable
from tests.limits.processes import poisson


def command(name, model, *options):
    """The standard output. A failure becomes a ValueError with its status and message."""
    phjax.save(model, "model.json")
    result = CliRunner().invoke(main, [name, "model.json", *map(str, options)])
    if result.exit_code:
        raise ValueError(f"status {result.exit_code}: {result.stderr}")
    return io.StringIO(result.stdout)


@limit(2**63, 2**63 + 1, r"status 2: .*end of the stream, at 2\*\*63")
def command_last_index(end):
    output = command("sample", exponential(), "-n", 5000, "--start", end - 5000)
    assert_law(np.loadtxt(output), stats.expon())


@limit(2**63 - 1, 2**63, f"status 2: .*from 0 to {2**63 - 1}")
def command_seed(seed):
    found = np.loadtxt(command("sample", exponential(), "--seed", seed))
    with jax.enable_x64(True):
        assert_close(found, phjax.prepare(exponential()).sample(jax.random.key(seed), 10), 1e-12)


@limit(10**11, 10**11 + 1, r"--start has a limit of 1e\+11.*other seeds", x64=True, runs=False)
def command_arrivals_skipped(start):
    stream = Stream(poisson(), 0, "auto", False)
    assert_law(next(stream._path(start))[1][0], stats.expon())


@limit(0.99e11, 1.01e11, r"steps.*1e\+11; leave out --method", x64=True, runs=False)
def command_jumps(jumps):
    stream = Stream(repairable(49), 0, "play", False)
    first, _ = next(stream.blocks(0, int(jumps / 100)))
    assert_close(first.mean(), repairable(49).mean(), 4.5 / len(first) ** 0.5)


@limit(1000, 999, "status 2: .*from 1000 to")
def command_least_checked(count):
    assert "pass" in command("check", exponential(), "-n", count).read().lower()


@limit(10**5, 10**5 + 1, "status 2: .*from 1 to 100000")
def command_bins(bins):
    command("check", exponential(), "-n", 10**4, "--bins", bins, "-o", "bins.dat")
    x, _, density = np.loadtxt(Path("bins.dat")).T
    assert len(x) == bins
    assert_close(density, np.exp(-x))


@limit(40, 41, "41 phases.*at most 40.*imshow")
def phases_of_a_diagram(size):
    ax = plot.phases(erlang_chain(size), ax=Figure().subplots())
    assert {str(phase) for phase in range(size)} <= {text.get_text() for text in ax.texts}


@limit(2**24, 2**24 + 1, "limit is 16777216.*phjax.chunks")
def buffer(size):
    draws = Draws(key(), exponential(), buffer=size)
    assert_law([draws() for _ in range(5000)], stats.expon())


@limit(1e12, 1.01e12, r"change the model's mean.*time unit")
def fastest_free_rate(rate):
    free = unconstrained.from_phase_type(exponential(rate))
    assert_close(unconstrained.to_phase_type(free).mean(), 1 / rate)


@limit(1e-12, 0.99e-12, r"change the model's mean.*time unit")
def slowest_free_rate(rate):
    fastest_free_rate(rate)


@limit(1e9, 1.01e9, r"must lie between 1e-09 and 1e\+09")
def longest_random_mean(mean):
    free = unconstrained.random(key(), 3, mean=mean)
    assert_close(unconstrained.to_phase_type(free).mean(), mean)


@limit(1e-9, 0.99e-9, r"must lie between 1e-09 and 1e\+09")
def shortest_random_mean(mean):
    longest_random_mean(mean)
