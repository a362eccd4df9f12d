"""Time and memory, each measured in a fresh process."""

from benchmarks import fresh
from benchmarks.timing import Budget

FIRST_CALLS = [
    ("float64", "dense50"),
    ("float64", "cyclic3"),
    ("traced", "cyclic3"),
    ("gradient", "cyclic3"),
    ("gradient", "Gamma"),
    ("concrete", "mmpp2"),
    ("concrete", "rap3"),
    ("traced", "mmpp2"),
]


def rows():
    limits = ("M/s", None), ("s", 2), ("µs", 100), ("times", 11), ("MB", 380)
    for method, name in fresh.METHODS:
        yield Budget(f"`{method}` on `{name}`", fresh.measure("method", method, name), limits)
    for kind, name in FIRST_CALLS:
        values = fresh.measure("first_call", kind, name)
        yield Budget(f"first call on `{name}`, {kind}", values, [("s", 2)])
    yield Budget(
        "1e9 samples through `chunks`", fresh.measure("billion"), [("s", None), ("MB", 1000)]
    )
    work = "gradient of a mean of 1e6, over the draw"
    yield Budget(work, fresh.measure("gradient"), [("times", 5), ("MB", 2000)])
