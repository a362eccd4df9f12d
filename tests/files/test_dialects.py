"""Random tables in random dialects, with decoy columns: each answer is right, or a refusal."""

import csv
import io
import random
from datetime import datetime, timedelta
from itertools import accumulate

import numpy as np
import pytest

from phjax import read_trace

START = datetime(2024, 3, 13, 9, 59, 50)


def clock(ms, mark="."):
    return f"{ms // 3600000}:{ms // 60000 % 60:02}:{ms // 1000 % 60:02}{mark}{ms % 1000:03}"


def stamp(layout):
    return lambda ms, mark: (START + timedelta(milliseconds=ms)).strftime(
        layout.replace("%f", f"{mark}{ms % 1000:03}")
    )


# Each writes a whole number of milliseconds as seconds. Some are forms that the reader refuses.
INTERVALS = [
    lambda ms, mark: f"{ms / 1000}".replace(".", mark),
    lambda ms, mark: f"{ms / 1000:.12e}".replace(".", mark),
    lambda ms, mark: f"{ms / 1000:,.3f}".replace(",", " ").replace(".", mark),
    clock,
    lambda ms, mark: f"{ms // 86400000} days {clock(ms % 86400000).zfill(12)}",
    lambda ms, mark: f"PT{ms // 60000}M{ms % 60000 / 1000}S",
    lambda ms, mark: f"{ms // 60000}m{ms % 60000 / 1000}s",
    lambda ms, mark: f"{ms // 60000} min {ms % 60000 / 1000} s",
]
TIMES = [
    lambda ms, mark: f"{1700000000 + ms // 1000}{mark}{ms % 1000:03}",
    stamp("%Y-%m-%d %H:%M:%S%f"),
    stamp("%Y-%m-%dT%H:%M:%S%f+01:00"),
    stamp("%d.%m.%Y %H:%M:%S%f"),
    stamp("%m/%d/%Y %I:%M:%S%f %p"),
    stamp("%d %b %Y %H:%M:%S%f"),
    stamp("%d/%m/%y %H:%M:%S%f"),
    stamp("%Y%m%d%H%M%S%f"),
]
DECOYS = {
    "id": lambda rng, i: str(101 + i),
    "size": lambda rng, i: str(rng.randrange(2000)),
    "ticket": lambda rng, i: f"#{1001 + i}",
    "host": lambda rng, i: f"web{rng.randrange(9)}",
    "who": lambda rng, i: rng.choice(["ann", "bob", "eve"]),
    "group": lambda rng, i: rng.choice(["under ten", "adult", "Lee, Ann", 'a "b"']),
    "note": lambda rng, i: rng.choice(["", "", "late", "try 2", "see # 4"]),
    "share": lambda rng, i: f"{rng.randrange(100)}%",
    "address": lambda rng, i: f"192.0.2.{rng.randrange(255)}",
}


def random_table(seed):
    """The file, the options to read it with, and the right answer."""
    rng = random.Random(seed)
    steps = [rng.randrange(1, 10 ** rng.randint(3, 8)) for _ in range(rng.choice([2, 3, 5, 30]))]
    timestamps, mark = rng.random() < 0.4, rng.choice("..,")
    write = rng.choice(TIMES if timestamps else INTERVALS[:2] * 2 + INTERVALS)
    cells = [write(ms, mark) for ms in (accumulate(steps, initial=0) if timestamps else steps)]
    names = rng.sample(list(DECOYS), rng.choice([0, 1, 1, 2, 3]))
    names.insert(rng.randint(0, len(names)), "value")
    rows = [
        [DECOYS[name](rng, i) if name in DECOYS else cell for name in names]
        for i, cell in enumerate(cells)
    ]
    has_header = rng.random() < 0.75
    rows = [names] * has_header + rows
    dialect = rng.choice([",", ",", ";", "\t", "|", "R", "spaces", "left", "right"])
    if dialect in ("left", "right"):
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        pad, gutter = str.ljust if dialect == "left" else str.rjust, " " * rng.randint(1, 3)
        lines = [gutter.join(map(pad, row, widths)) for row in rows]
    elif dialect == "spaces":
        lines = [" ".join(row) for row in rows]
    else:
        if dialect == "R" and has_header:
            rows[1:] = [[str(i), *row] for i, row in enumerate(rows[1:], 1)]
        quoting = csv.QUOTE_ALL if dialect == "R" or rng.random() < 0.2 else csv.QUOTE_MINIMAL
        text = io.StringIO()
        csv.writer(text, delimiter=dialect.replace("R", " "), quoting=quoting).writerows(rows)
        lines = text.getvalue().splitlines()
    if rng.random() < 0.2:
        lines.insert(rng.randint(0, len(lines)), rng.choice(["# paused 5 min", ""]))
    if rng.random() < 0.2:
        lines[:0] = ["Calls of the north desk", ""]
    options = {"timestamps": timestamps}
    if rng.random() < 0.6 and has_header:
        options["column"] = "value"
    elif rng.random() < 0.5 and len(dialect) == 1 and dialect != "R" and len(names) > 1:
        options["column"] = names.index("value") + 1
    content = rng.choice(["\n", "\r\n"]).join(lines).encode(rng.choice(["utf-8", "utf-16"]))
    return content, options, np.array(steps) / 1000


@pytest.mark.thorough
@pytest.mark.parametrize("block", range(4))
def test_every_answer_is_right_or_a_refusal(block):
    read = 0
    for seed in range(500 * block, 500 * (block + 1)):
        content, options, right = random_table(seed)
        try:
            found = read_trace(io.BytesIO(content), **options)
        except ValueError:
            continue
        assert found.tolist() == pytest.approx(right, rel=1e-12), seed
        read += 1
    assert read > 200  # Refusing everything would be no virtue.
