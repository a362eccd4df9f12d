"""Try each limit from both sides, each side in a process of its own under caps on time and memory.

Time is processor time, so a busy machine fails nothing. Memory is the peak resident memory, the
imports included. Both come from /proc, so this needs Linux.
"""

import argparse
import multiprocessing
import os
import re
import signal
import sys
import time
import traceback
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

import jax

from tests.limits import (  # noqa: F401
    composed,
    conversions,
    counts_and_rewards,
    files,
    fits,
    laws,
    processes,
    reference,
    tools,
)
from tests.limits.case import LIMITS, MEGABYTES, REFUSAL_SECONDS, SECONDS

# This process never starts JAX, so its children may be forks, which need not import it again.
FORK = multiprocessing.get_context("fork")
# A side that hangs without working is stopped after this many times its cap, by the clock.
WAITING = 10


def fault_of(limit, past):
    """What went wrong on one side, or None."""
    jax.config.update("jax_enable_x64", limit.x64)
    try:
        limit.case(limit.past if past else limit.inside)
    except Exception as error:
        if past and isinstance(error, ValueError):
            expected = re.search(limit.refusal, str(error), re.DOTALL)
            return None if expected else f"the refusal lacks {limit.refusal!r}: {error}"
        return "".join(traceback.format_exception(error, limit=-2))[-2000:]
    return "it was not refused" if past else None


def child(limit, past, folder, pipe):
    with chdir(folder):
        fault = fault_of(limit, past)
    pipe.send(fault)
    signal.pause()  # until it has been measured


def usage(pid):
    """The processor seconds of all its threads, and its peak resident megabytes."""
    ticks = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    peak = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())
    return sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK"), int(peak[1]) / 1024 if peak else 0.0


def run_side(limit, past):
    """The fault or None, the seconds, and the peak megabytes."""
    most_seconds = limit.refusal_seconds if past else limit.seconds
    deadline = time.monotonic() + WAITING * most_seconds
    answers, pipe = FORK.Pipe(duplex=False)
    with TemporaryDirectory() as folder, answers:
        process = FORK.Process(target=child, args=(limit, past, folder, pipe))
        process.start()
        pipe.close()
        try:
            while True:
                answered = answers.poll(0.02)
                seconds, peak = usage(process.pid)
                if peak > limit.megabytes:
                    return f"over the cap of {limit.megabytes} MB", seconds, peak
                if seconds > most_seconds or time.monotonic() > deadline:
                    return f"over the cap of {most_seconds} seconds", seconds, peak
                if answered:
                    return answers.recv(), seconds, peak
        except EOFError:
            return "the process died", seconds, peak
        finally:
            process.kill()
            process.join()


def holds(name):
    limit = LIMITS[name]
    sides = {"inside": run_side(limit, False), "past": run_side(limit, True)}
    faults = {side: fault for side, (fault, _, _) in sides.items() if fault}
    figures = (f"{side} {s:5.1f} s {mb:5.0f} MB" for side, (_, s, mb) in sides.items())
    verdict = "FAILED" if faults else "ok" if limit.runs else "ok; inside accepted but not run"
    print(f"{name:48}", *figures, verdict, sep="   ", flush=True)
    for side, fault in faults.items():
        print(f"  {side}: {fault.strip()}", flush=True)
    return not faults


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m tests.limits", description=__doc__)
    parser.add_argument("names", nargs="*", help="limits, or how their names start; default all")
    parser.add_argument("--list", action="store_true", help="show the two sides and the caps")
    parser.add_argument("--slow", action="store_true", help="also those that take a minute or so")
    options = parser.parse_args()
    for start in options.names:
        if not any(name.startswith(start) for name in LIMITS):
            parser.error(f"no limit's name starts with {start!r}; see --list")
    names = [name for name in LIMITS if name.startswith(tuple(options.names) or "")]
    if options.list:
        for name in names:
            limit = LIMITS[name]
            caps = f"{limit.seconds} s, {limit.refusal_seconds} s to refuse, {limit.megabytes} MB"
            print(f"{name:48} {limit.inside!s:>22} {limit.past!s:>22}   {caps}")
        sys.exit()
    left = [n for n in names if LIMITS[n].slow and not options.slow and n not in options.names]
    names = [name for name in names if name not in left]
    print(
        f"Caps: {SECONDS} s, {REFUSAL_SECONDS} s to refuse, {MEGABYTES} MB; --list has exceptions"
    )
    began = time.monotonic()
    failed = sum(not holds(name) for name in names)
    print(f"{len(names)} limits, {failed} failed, {time.monotonic() - began:.0f} seconds")
    if left:
        print("Left for --slow:", *left)
    sys.exit(bool(failed))
