"""Timing on a noisy machine: rivals take turns, and medians count."""

import platform
import re
import time
from pathlib import Path
from statistics import median
from typing import NamedTuple

import jax

ROUNDS = 7


class Row(NamedTuple):
    work: str
    peer: str
    rate: float  # millions a second
    peer_rate: float
    ratio: float
    target: float | None


def seconds(call):
    began = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - began


def timed(call, rounds=ROUNDS):
    """The median time of a call, once it has compiled."""
    seconds(call)
    return median(seconds(call) for _ in range(rounds))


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


def machine():
    device, info = jax.devices()[0], Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", info.read_text()) if info.exists() else []
    host = f"{len(names)} cores of {names[0]}" if names else platform.processor()
    return (
        f"Device: {device.platform} ({device.device_kind}). Host: {host}. "
        f"JAX {jax.__version__}, Python {platform.python_version()}."
    )
