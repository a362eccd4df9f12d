"""phjax beside its peers, on JAX's default device. Run nothing else meanwhile."""

import argparse
from functools import partial

import jax
import numpy as np

import phjax
from benchmarks import fresh, peers
from benchmarks.timing import Row, figure, machine, print_header, print_row, race, seconds, timed
from tests.cases import DISTRIBUTIONS, build

KEY = jax.random.key(0)
MANY, WALKS = 10**7, 10**6
SCIPY = "SciPy `NumericalInversePolynomial`"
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


def drawing(model, count=MANY, **options):
    return partial(phjax.prepare(model, **options).sample, KEY, count)


def tables():
    for name in ("cyclic3", "me3", "dense50", "hyper_erlang"):
        theirs = partial(peers.scipy_sampler(build(name)).rvs, MANY)
        yield race(f"`{name}` prepared", drawing(build(name)), MANY, SCIPY, theirs, target=3)
        with jax.enable_x64(True):
            ours = drawing(build(name))
            yield race(f"`{name}` prepared, float64", ours, MANY, SCIPY, theirs, target=2)


def exponentials():
    theirs, peer = partial(jax.random.exponential, KEY, (MANY,)), "`jax.random.exponential`"
    rows = {
        name: race(f"`{name}` prepared", drawing(build(name)), MANY, peer, theirs, target=1)
        for name in DISTRIBUTIONS
    }
    yield rows["cyclic3"]
    slowest = min(rows.values(), key=lambda row: row.ratio)
    yield slowest._replace(work=f"{slowest.work} (slowest of {len(rows)} laws)")
    theirs = partial(np.random.default_rng(0).standard_exponential, MANY)
    yield race("`cyclic3` prepared", drawing(build("cyclic3")), MANY, "NumPy's exponential", theirs)
    ours = drawing(phjax.bounded.Gamma(0, 10, 3))
    theirs = partial(jax.random.gamma, KEY, 7.5, (WALKS,))
    yield race("`bounded.Gamma` prepared", ours, MANY, "`jax.random.gamma`", theirs, WALKS, 10)


def walks():
    model = build("cyclic3")
    theirs, peer = peers.numba_play(model, WALKS), "Play in Numba"
    yield race("`cyclic3` exact", drawing(model, exact=True), MANY, peer, theirs, WALKS, 12)
    yield race("`cyclic3` by `sample`", drawing(model, method=None), MANY, peer, theirs, WALKS)
    for method in ("play", "count"):
        ours = drawing(model, WALKS, method=method)
        yield race(f"`cyclic3` by `{method}`", ours, WALKS, peer, theirs, target=0.7)
    ours, theirs = drawing(model, WALKS, method="play"), peers.plain_jax_play(model, WALKS // 20)
    yield race("`cyclic3` by `play`", ours, WALKS, "`vmap` of a loop", theirs, WALKS // 20, 10, 3)
    if took := peers.actuar_seconds(model, WALKS):
        rates = MANY / timed(drawing(model)) / 1e6, WALKS / took / 1e6
        yield Row("`cyclic3` prepared", "R's actuar", *rates, rates[0] / rates[1], None)


def processes():
    mmpp2, rap3, me3 = build("mmpp2"), build("rap3"), build("me3")
    ours, theirs = partial(phjax.arrivals, KEY, mmpp2, MANY), peers.numba_map(mmpp2, MANY)
    yield race("`mmpp2`, one path", ours, MANY, "a Numba loop", theirs, target=0.7)
    one, theirs = partial(phjax.arrivals, KEY, rap3, WALKS), peers.line("RAP", rap3.matrices, 2000)
    yield race("`rap3`, one path", one, WALKS, "LINE", theirs, 2000, 400)
    ours = partial(phjax.arrivals, KEY, rap3, 2000, shape=4096)
    yield race("`rap3`, 4096 paths", ours, 2000 * 4096, "one path", one, WALKS, 3)
    theirs = peers.line("ME", (me3.alpha, me3.A), 20_000)
    yield race("`me3` prepared", drawing(me3), MANY, "LINE", theirs, 20_000, rounds=3)


def analysis():
    model = build("cyclic3")
    x = drawing(model, WALKS)()
    ours, theirs = partial(model.logpdf, x), peers.expm_logpdf(model, x)
    yield race("`cyclic3` `logpdf`", ours, WALKS, "`expm` at each point", theirs, None, 10, 3)
    ours, theirs = lambda: phjax.prepare(build("cyclic3")), partial(peers.scipy_sampler, model)
    yield race("`cyclic3` set-up (a second)", ours, 1e6, "SciPy's set-up", theirs, target=1)


def large():
    rng = np.random.default_rng(0)
    moves = rng.random((500, 500)) * (1 - np.eye(500))
    model = phjax.PhaseType(np.full(500, 1 / 500), moves - np.diag(moves.sum(1) + rng.random(500)))
    work = f"500 dense phases, prepared in {seconds(partial(phjax.prepare, model)):.1f} s"
    yield race(work, drawing(model), MANY, "`cyclic3` prepared", drawing(build("cyclic3")))


def print_budget(work, values, *limits):
    """Each of `limits` is a unit and the most that is allowed, or None."""
    found = [
        marked(f"{figure(value)} {unit}", most and value > most)
        for value, (unit, most) in zip(values, limits, strict=True)
    ]
    allowed = [f"{most} {unit}" for unit, most in limits if most]
    print_row(work, "", "; ".join(found), "; ".join(allowed))


def budgets():
    limits = ("M/s", None), ("s", 2), ("µs", 100), ("times", 11), ("MB", 380)
    for method, name in fresh.METHODS:
        print_budget(f"`{method}` on `{name}`", fresh.measure("method", method, name), *limits)
    for kind, name in FIRST_CALLS:
        values = fresh.measure("first_call", kind, name)
        print_budget(f"first call on `{name}`, {kind}", values, ("s", 2))
    print_budget(
        "1e9 samples through `chunks`", fresh.measure("billion"), ("s", None), ("MB", 1000)
    )
    work = "gradient of a mean of 1e6, over the draw"
    print_budget(work, fresh.measure("gradient"), ("times", 5), ("MB", 2000))


def marked(text, missed):
    return f"**{text}**" if missed else text


def draw_chart(rows, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 0.3 * len(rows) + 1), layout="constrained")
    axes = figure.subplots()
    labels = [f"{row.work} / {row.peer.split(' `')[0]}".replace("`", "") for row in rows]
    bars = axes.barh(labels, [row.ratio - 1 for row in rows], left=1, color="#4c78a8")
    targets = [row.target or np.nan for row in rows]
    axes.plot(targets, labels, "|", color="#e45756", markersize=13, mew=2, label="target")
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set(xscale="log", xlabel="times as fast as the peer", ylim=(len(bars) - 0.4, -0.6))
    axes.legend(loc="upper right")
    figure.savefig(path, dpi=90)


def main():
    races = {
        part.__name__: part for part in (tables, exponentials, walks, processes, analysis, large)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=[*races, "budgets"])
    parser.add_argument("--chart", help="write the ratios as a picture")
    arguments = parser.parse_args()
    chosen, rows = arguments.only or [*races, "budgets"], []
    print_header(machine(), "work", "beside", "measured", "target")
    for row in (row for name in races if name in chosen for row in races[name]()):
        ratio = marked(figure(row.ratio), row.target and row.ratio < row.target)
        rates = f"{figure(row.rate)} to {figure(row.peer_rate)}"
        print_row(row.work, row.peer, f"{ratio} ({rates})", row.target or "")
        rows.append(row)
    if arguments.chart:
        draw_chart(rows, arguments.chart)
    if "budgets" in chosen:
        budgets()


if __name__ == "__main__":
    main()
