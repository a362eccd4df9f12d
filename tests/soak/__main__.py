"""Try hard to get a wrong answer: random models against mpmath, then a billion draws."""

import argparse
import sys
from collections import Counter
from multiprocessing import get_context
from tempfile import TemporaryDirectory

import jax
from scipy import stats

import phjax
from tests.cases import DISTRIBUTIONS, build
from tests.soak.checks import check_billion, check_law, check_process, run_one
from tests.soak.counts_and_rewards import check_counts, check_rewards
from tests.soak.truncated import check_truncated

# About 1,700 p-values: a sound library passes with probability 0.997.
LEAST_P = 1e-6
LEAST_UNIFORMITY = 1e-3
MAIN_PATHS = [
    ("cyclic3", "table"),
    ("cyclic3", "inversion"),
    ("cyclic3", "monocyclic"),
    ("hyper_erlang", "simple_count"),
    ("rare_branch", "table"),
    ("me3", "table"),
]


def share_programs(folder):
    """Compiling is most of the work, so the workers keep what they compile for each other."""
    jax.config.update("jax_compilation_cache_dir", jax.config.jax_compilation_cache_dir or folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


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
    parser.add_argument("--laws", type=int, default=500)
    parser.add_argument("--processes", type=int, default=100)
    parser.add_argument("--counts-and-rewards", type=int, default=50)
    parser.add_argument("--truncated", type=int, default=50)
    parser.add_argument("--draws", type=float, default=1e9)
    options = parser.parse_args()
    counts = {check_law: options.laws, check_process: options.processes}
    counts |= dict.fromkeys([check_counts, check_rewards], options.counts_and_rewards)
    counts[check_truncated] = options.truncated
    jobs = [(check, options.first_seed + i) for check, n in counts.items() for i in range(n)]
    failed = (soak(jobs) if jobs else 0) + (billions(int(options.draws)) if options.draws else 0)
    print(f"{failed} failures")
    sys.exit(bool(failed))
