"""Fit public data sets beside other programs: python -m benchmarks.fit_trace FOLDER [GROUP ...]

FOLDER holds three files:
  BCAUG89.zip  999,999 Ethernet intervals in seconds (Bellcore, August 1989; Leland and Wilson)
  danish.csv   2,167 Danish fire losses, as in R's fitdistrplus
  gbsg2.csv    686 times in years of the German Breast Cancer Study Group, as in lifelines
The tables have a header and the columns lower and upper, with inf for a censored time.

Given one file of intervals in place of FOLDER, it fits laws of 5, 10 and 20 phases to that.
A log-likelihood is a mean for an observation, recomputed here with SciPy. Times are CPU seconds.
"""

import argparse
import time
from functools import partial
from pathlib import Path

import jax
import numpy as np
from scipy import integrate, linalg, stats

import phjax
from phjax import fit

# Their best results and CPU seconds, on one core of an AMD EPYC.
LAWS = [
    ("Bellcore 100,000", 5, "mapfit", 5.104331, 9.3),
    ("Bellcore 100,000", 10, "mapfit", 5.128853, 6.5),
    ("Bellcore 100,000", 20, "mapfit", 5.201568, 36),
    ("Danish", 5, "mapfit", -1.776081, 2.8),
    ("GBSG2", 5, "matrixdist", -1.235921, 2.2),
]
DENSITIES = [
    ("Weibull", stats.weibull_min(1.5), -0.786995, 4.4),
    ("lognormal", stats.lognorm(0.2, scale=np.exp(-0.02)), -0.029628, 1.9),
    ("uniform", stats.uniform(), -0.098723, 2.8),
]
PROCESSES = [(10_000, 3, 5.087193, 26), (10_000, 5, 5.124032, 14), (100_000, 5, 5.136676, 74)]
LOADS = 0.3, 0.6, 0.8
ARRIVALS = 10**7


def timed(function, *arguments, **options):
    began = time.process_time()
    return function(*arguments, **options), time.process_time() - began


def exponentials(A, x):
    times, index = np.unique(x, return_inverse=True)
    return linalg.expm(np.asarray(A) * times[:, None, None]), index


def log_terms(alpha, A, lower, upper):
    matrices, index = exponentials(A, lower)
    rows = (np.ravel(alpha) @ matrices)[index]
    return np.log(np.where(lower == upper, rows @ -np.asarray(A).sum(1), rows.sum(1)))


def of_path(process, intervals):
    D0, D1 = process.matrices
    matrices, index = exponentials(D0, intervals)
    steps, vector, total = matrices @ D1, np.asarray(process.stationary()), 0
    for at in index:
        vector = vector @ steps[at]
        total += np.log(scale := vector.sum())
        vector /= scale
    return total / len(intervals)


def row(name, size, score, seconds, peer="", theirs=None, their_seconds=None):
    beside = f"{peer} {theirs:.6f} in {their_seconds:.3g} s" if peer else ""
    print(f"| {name} | {size} | {score:.6f} | {seconds:.1f} | {beside} |", flush=True)


def laws(data):
    for name, size, *peer in LAWS:
        lower, upper = data[name]
        law, seconds = timed(fit.phase_type, lower, size, upper=upper)
        row(name, size, log_terms(law.alpha, law.A, lower, upper).mean(), seconds, *peer)
    for name, target, *peer in DENSITIES:
        law, seconds = timed(fit.distribution, target, 8)
        x = np.geomspace(target.ppf(1e-7), target.isf(1e-7), 4001)
        logs = log_terms(law.alpha, law.A, x, x)
        score = integrate.simpson(logs * target.pdf(x) * x, x=np.log(x))
        row(f"{name} density", 8, score, seconds, "mapfit", *peer)


def side_by_side(data):
    import phasedist

    for name in "GBSG2", "Danish":
        lower, upper = data[name]
        bounds = np.column_stack(
            [np.full(len(lower), np.nan), np.where(upper > lower, lower, np.nan)]
        )
        options = {"censoring": bounds} if (upper > lower).any() else {}
        theirs, their_seconds = timed(phasedist.fit, lower, 5, seed=0, itermax=300, **options)
        their_score = log_terms(theirs.getinitdist(), theirs.getphasegen(), lower, upper).mean()
        law, seconds = timed(fit.phase_type, lower, 5, upper=upper, form="general")
        score = log_terms(law.alpha, law.A, lower, upper).mean()
        row(f"{name}, general", 5, score, seconds, "phasedist", their_score, their_seconds)


def processes(data, cases=PROCESSES):
    for count, size, *peer in cases:
        trace = data["Bellcore"][:count]
        process, seconds = timed(fit.arrival_process, trace, size)
        peer = peer and ["mapfit", *peer]
        row(f"Bellcore {count:,}, process", size, of_path(process, trace), seconds, *peer)


def waiting_time(intervals, service):
    sums = np.cumsum(service - intervals)
    return np.quantile(sums - np.minimum(np.minimum.accumulate(sums), 0), 0.99)


def bursts(data):
    trace = data["Bellcore"]
    process, seconds = timed(fit.arrival_process, trace, 64, match="bursts")
    print(
        f"\nBursts: {process.size} phases in {seconds:.1f} s. 99% waiting times at loads {LOADS}:"
    )
    paths = {"trace": trace, "shuffled": np.random.default_rng(0).permutation(trace)}
    for seed in range(3):
        paths[f"seed {seed}"] = phjax.arrivals(jax.random.key(seed), process, ARRIVALS).intervals
    for name, path in paths.items():
        waits = (waiting_time(np.asarray(path) / trace.mean(), load) for load in LOADS)
        print(f"  {name}:", ", ".join(f"{wait:,.1f}" for wait in waits), "mean intervals")
    drawing_speed(process)


def drawing_speed(process):
    import numba

    @numba.njit
    def walk(ends, stays, generator):
        intervals, phase = np.zeros(ARRIVALS), 0
        for at in range(ARRIVALS):
            outcome = 0
            while outcome < len(stays):
                intervals[at] += generator.standard_exponential() * stays[phase]
                outcome = np.searchsorted(ends[phase], generator.random(), side="right")
                phase = outcome % len(stays)
        return intervals

    D0, D1 = process.matrices
    ends = np.cumsum(np.hstack([np.maximum(D0, 0), D1]), 1)
    table = ends / ends[:, -1:], 1 / ends[:, -1], np.random.default_rng(0)

    def draw(x64):
        with jax.enable_x64(x64):
            phjax.arrivals(jax.random.key(0), process, ARRIVALS).intervals.block_until_ready()

    rivals = {
        "phjax in float32": partial(draw, False),
        "phjax in float64": partial(draw, True),
        "Numba": partial(walk, *table),
    }
    best = dict.fromkeys(rivals, np.inf)
    for name, rival in 3 * [*rivals.items()]:
        began = time.perf_counter()
        rival()
        best[name] = min(best[name], time.perf_counter() - began)
    for name, seconds in best.items():
        print(f"  one path by {name}: {ARRIVALS / seconds / 1e6:.1f} million arrivals a second")


GROUPS = {
    "laws": laws,
    "phasedist": side_by_side,
    "processes": processes,
    "million": partial(processes, cases=[(999_999, 5)]),
    "bursts": bursts,
}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("path", type=Path, metavar="FOLDER")
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=f"of {', '.join(GROUPS)}")
    arguments = parser.parse_args()
    if unknown := set(arguments.groups) - set(GROUPS):
        parser.error(f"there is no group {unknown.pop()}")
    jax.config.update("jax_enable_x64", True)
    print("| data | phases | log-likelihood | s | peer |\n| --- | --- | --- | --- | --- |")
    if arguments.path.is_file():
        trace = phjax.read_trace(arguments.path)
        positive = trace[trace > 0]
        for size in 5, 10, 20:
            for fitter in fit.hyper_erlang, fit.phase_type:
                law, seconds = timed(fitter, positive, size)
                row(fitter.__name__, size, float(law.logpdf(positive).mean()), seconds)
        return
    trace = phjax.read_trace(arguments.path / "BCAUG89.zip")
    data = {"Bellcore": trace, "Bellcore 100,000": (trace[:100_000], trace[:100_000])}
    for name in "Danish", "GBSG2":
        table = np.genfromtxt(arguments.path / f"{name.lower()}.csv", delimiter=",", names=True)
        data[name] = table["lower"], table["upper"]
    for group in arguments.groups or GROUPS:
        GROUPS[group](data)


if __name__ == "__main__":
    main()
