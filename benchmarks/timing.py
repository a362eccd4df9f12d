"""Timing on a noisy machine: rivals take turns, and medians count."""

import os
import platform
import re
import time
from functools import partial
from pathlib import Path
from statistics import median
from typing import NamedTuple

import jax

import phjax

KEY = jax.random.key(0)
MANY, WALKS = 10**7, 10**6
ROUNDS = 7
# By the flag that Linux lists for each, oldest first.
INSTRUCTION_SETS = {"asimd": "NEON", "avx": "AVX", "avx2": "AVX2", "avx512f": "AVX512"}


class Row(NamedTuple):
    work: str
    peer: str
    rate: float  # millions a second
    peer_rate: float
    ratio: float
    target: float | None

    def cells(self):
        ratio = marked(figure(self.ratio), self.target and self.ratio < self.target)
        rates = f"{figure(self.rate)} to {figure(self.peer_rate)}"
        return self.work, self.peer, f"{ratio} ({rates})", self.target or ""


class Budget(NamedTuple):
    work: str
    values: list[float]
    limits: list[tuple[str, float | None]]  # for each value, its unit and the most that is allowed

    def cells(self):
        found = [
            marked(f"{figure(value)} {unit}", most and value > most)
            for value, (unit, most) in zip(self.values, self.limits, strict=True)
        ]
        allowed = [f"{most} {unit}" for unit, most in self.limits if most]
        return self.work, "", "; ".join(found), "; ".join(allowed)


def marked(text, missed):
    return f"**{text}**" if missed else text


def drawing(model, shape=MANY, **options):
    return partial(phjax.prepare(model, **options).sample, KEY, shape)


def seconds(call):
    began = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - began


def timed(call, rounds=ROUNDS):
    """The median time of a call, once it has compiled."""
    seconds(call)
    return median(seconds(call) for _ in range(rounds))


def compiled(function, *arguments):
    """The call under `jit`, the seconds of the first one, and its megabytes of scratch memory."""
    found = []

    def first():
        found.append(jax.jit(function).lower(*arguments).compile())
        return found[0](*arguments)

    took = seconds(first)
    return partial(found[0], *arguments), took, found[0].memory_analysis().temp_size_in_bytes / 1e6


def race(work, ours, count, peer, theirs, peer_count=None, target=None, rounds=ROUNDS):
    seconds(ours), seconds(theirs)
    rates = [
        (count / seconds(ours), (peer_count or count) / seconds(theirs)) for _ in range(rounds)
    ]
    rate, peer_rate = (median(column) / 1e6 for column in zip(*rates, strict=True))
    return Row(work, peer, rate, peer_rate, median(a / b for a, b in rates), target)


def figure(value):
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def print_row(*cells):
    print(
        "| " + " | ".join(figure(c) if isinstance(c, float) else str(c) for c in cells) + " |",
        flush=True,
    )


def print_header(title, *columns):
    print(f"\n{title}\n")
    print_row(*columns)
    print_row(*["---"] * len(columns))


def cores():
    """How many this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


def processor():
    """Its name and its newest instruction set, as far as the system tells."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text() if info.exists() else ""
    facts = dict(re.findall(r"^(.+?)\s*: (.*)$", lines, re.MULTILINE))
    name = facts.get("model name") or platform.processor() or platform.machine()
    if "cpu family" in facts:
        name += f" (family {facts['cpu family']}, model {facts['model']})"
    flags = facts.get("flags", facts.get("Features", "")).split()
    known = [title for flag, title in INSTRUCTION_SETS.items() if flag in flags]
    return f"{name} with {known[-1]}" if known else name


def machine():
    device = jax.devices()[0]
    held = re.findall(r"--xla_cpu_max_isa=(\w+)", os.environ.get("XLA_FLAGS", ""))
    return (
        f"Device: {device.platform} ({device.device_kind}). Host: {processor()}"
        f"{f', XLA held to {held[-1]}' if held else ''}. Cores: {cores()}. "
        f"JAX {jax.__version__}, Python {platform.python_version()}."
    )
