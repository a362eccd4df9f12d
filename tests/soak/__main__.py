"""Try hard to get a wrong answer: random models against mpmath, then a billion draws."""

import argparse
import sys
from collections import Counter
from multiprocessing import get_context
from tempfile import TemporaryDirectory

from scipy import stats

import phjax
from tests.cases import DISTRIBUTIONS, build
from tests.soak.batches import check_batch
from tests.soak.checks import (
    check_billion,
    check_law,
    check_path_gradient,
    check_process,
    run_one,
    share_programs,
)
from tests.soak.composed import check_composed
from tests.soak.counts_and_rewards import check_counts, check_rewards
from tests.soak.fits import check_fitted_law, check_fitted_process
from tests.soak.truncated import check_truncated

# About 2,000 p-values: a sound library passes with probability 0.997.
LEAST_P = 1e-6
LEAST_UNIFORMITY = 1e-3
# Each option, with how many models it gives by default to each of its checks.
KINDS = {
    "laws": (500, [check_law]),
    "processes": (100, [check_process]),
    "counts-and-rewards": (50, [check_counts, check_rewards]),
    "truncated": (50, [check_truncated]),
    "composed": (50, [check_composed]),
    "batches": (42, [check_batch]),
    "fits": (24, [check_fitted_law, check_fitted_process]),
    "path-gradients": (8, [check_path_gradient]),
}
MAIN_PATHS = [
    ("cyclic3", "table"),
    ("cyclic3", "inversion"),
    ("cyclic3", "monocyclic"),
    ("hyper_erlang", "simple_count"),
    ("rare_branch", "table"),
    ("me3", "table"),
]


def soak(jobs):
    p_values, refusals, failures = [], Counter(), 0
    # Workers are renewed because compiled programs pile up.
    with (
        TemporaryDirectory() as folder,
        get_context("spawn").Pool(2, share_programs, [folder], maxtasksperchild=8) as pool,
    ):
        for done, (name, results) in enumerate(pool.imap_unordered(run_one, jobs, chunksize=7), 1):
            if done % 25 == 0:
                print(f"{done} of {len(jobs)} models", flush=True)
            for draw, result in (
                {"error": results}.items() if isinstance(results, str) else results.items()
            ):
                if isinstance(result, str) and draw != "error":
                    refusals[draw] += 1
                    continue
                if draw != "error":
                    p_values.append(result)
                if draw == "error" or not result > LEAST_P:
                    failures += 1
                    print(f"FAILED {name}, {draw}: {result}", flush=True)
    uniformity = stats.kstest(p_values, "uniform").pvalue
    print(f"{len(jobs)} models, {len(p_values)} p-values, the least {min(p_values):.2g}")
    print(f"their uniformity: p = {uniformity:.2g}; documented refusals: {dict(refusals)}")
    return failures + (uniformity < LEAST_UNIFORMITY)


def billions(total):
    failures = 0
    for name, method in MAIN_PATHS:
        result = check_billion(DISTRIBUTIONS[name], phjax.prepare(build(name), method), total)
        print(f"{total:.0e} of {name} by {method} in float32: {result}", flush=True)
        failures += min(result["fit"], result["far tail"], result["serial"]) < LEAST_P
    return failures


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=0)
    for kind, (count, _) in KINDS.items():
        parser.add_argument(f"--{kind}", dest=kind, type=int, default=count)
    parser.add_argument("--draws", type=float, default=1e9)
    options = parser.parse_args()
    jobs = [
        (check, options.first_seed + i)
        for kind, (_, checks) in KINDS.items()
        for check in checks
        for i in range(getattr(options, kind))
    ]
    failed = (soak(jobs) if jobs else 0) + (billions(int(options.draws)) if options.draws else 0)
    print(f"{failed} failures")
    sys.exit(bool(failed))
