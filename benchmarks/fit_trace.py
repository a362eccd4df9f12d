"""Time `fit.hyper_erlang` on a trace: python benchmarks/fit_trace.py TRACE [SIZE ...]

For the Bellcore Ethernet trace of August 1989 (999,999 intervals in seconds), BuTools publishes a
mean log-likelihood of 4.91508 with five phases.
"""

import argparse
import time

import numpy as np
from scipy import special, stats

from phjax import fit
from phjax.files import read_trace


def mean_log_likelihood(model, data):
    """By SciPy, on every point; a zero counts as the logarithm of the atom."""
    times, counts = np.unique(data, return_counts=True)
    terms = stats.gamma.logpdf(times[:, None], model.orders, scale=1 / model.rates)
    logs = special.logsumexp(terms + np.log(model.probs), axis=1)
    if times[0] == 0:
        logs[0] = np.log1p(-model.probs.sum())
    return np.average(logs, weights=counts)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trace", help="a file of intervals, compressed or not")
    parser.add_argument("sizes", nargs="*", type=int, default=[5, 10, 20], help="numbers of phases")
    arguments = parser.parse_args()
    began = time.perf_counter()
    data = read_trace(arguments.trace)
    print(f"read {data.size:,} intervals in {time.perf_counter() - began:.2f} s")
    print("phases  seconds  mean log-likelihood  orders")
    for size in arguments.sizes:
        began = time.perf_counter()
        model = fit.hyper_erlang(data, size)
        seconds = time.perf_counter() - began
        print(f"{size:6}  {seconds:7.2f}  {mean_log_likelihood(model, data):19.6f}  {model.orders}")


if __name__ == "__main__":
    main()
