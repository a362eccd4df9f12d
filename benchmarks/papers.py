"""The tables of the papers, with their figures in brackets beside ours. Their machines differ."""

from functools import partial

import jax
import numpy as np

import phjax
from benchmarks.timing import figure, machine, print_header, print_row, timed
from tests.cases import build

KEY = jax.random.key(0)
COUNT = 10**6
MODELS_A_ROW = 100
FORMS = ("hyper_fe", "hypo_fe")

# Reinecke et al., Table II: seconds for 1e7 samples by Play, Count and Monocyclic.
TABLE_II = {
    "(alpha, A)": (217, 155, None),
    "(delta, D)": (196, 142, None),
    "(gamma, G)": (21, 23, 22),
}
# Horvath and Telek, Table 1.1: Play's uniforms and logs, then a try of each form with its p*.
TABLE_1_1 = {
    0.1: (144.19, 71.594, 1.0074, 1.0039, 8, 0.99724, 16.017, 7.6263, 0, 1),
    0.5: (32.393, 15.696, 1.0377, 1.0192, 8, 0.98685, 13.791, 6.4696, 0, 1),
    1: (17.686, 8.3432, 1.0747, 1.0378, 8, 0.97469, 11.541, 5.4732, 0, 1),
    2: (10.703, 4.8514, 1.1331, 1.0649, 8, 0.95899, 8.8631, 4.3851, 0, 1),
    4: (7.0355, 3.0178, 1.1992, 1.099, 7.984, 0.93797, 6.1525, 3.4279, 0, 1),
    8: (5.1654, 2.0827, 1.1892, 1.0945, 7.808, 0.94059, 4.0318, 2.7877, 0, 1),
}
# Table 1.2: uniforms, logs, exps, p* and samples a second. Table 1.3: arrivals a second.
TABLE_1_2 = {
    "inversion": (1, 0, 324.83, None, 54869),
    "hyper_fe": (28.998, 13.428, 31.681, 0.094693, 179560),
    "hypo_fe": (27.51, 8.022, 12.033, 0.24932, 277581),
}
TABLE_1_3 = {"inversion": 55872, "hyper_fe": 336247, "hypo_fe": 329224}


def print_beside(label, ours, theirs):
    pairs = zip(ours, theirs, strict=True)
    print_row(label, *("-" if b is None else f"{figure(float(a))} ({figure(b)})" for a, b in pairs))


def rate(model, method):
    return COUNT / timed(partial(phjax.sample, KEY, model, COUNT, method=method), 3)


def table_ii():
    methods = ("play", "count", "monocyclic")
    print_header("Table II: seconds for 1e7 samples", "representation", *methods)
    given = build("cyclic3")
    similar = phjax.transform.similarity(given, [[1.04, 0, -0.04], [0, 1, 0], [0, 0, 1]])
    models = given, similar, phjax.transform.to_monocyclic(given)
    for model, (name, theirs) in zip(models, TABLE_II.items(), strict=True):
        ours = [b and 1e7 / rate(model, method) for method, b in zip(methods, theirs, strict=True)]
        print_beside(f"{name}, n* = {phjax.cost(model, 'play').steps:.4f}", ours, theirs)


def operations(rng, exit_scale):
    moves, alpha = rng.random((8, 8)) * (1 - np.eye(8)), rng.random(8)
    A = moves - np.diag(moves.sum(1) + exit_scale * rng.random(8))
    model = phjax.PhaseType(alpha / alpha.sum(), A)
    counts = list(phjax.cost(model, "play")[1:3])
    for method in FORMS:
        cost = phjax.cost(model, method)
        counts += [*np.multiply(cost[1:4], cost.acceptance), cost.acceptance]
    return counts


def table_1_1():
    columns = [f"{form} {count}" for form in FORMS for count in ("uniforms", "logs", "exps", "p*")]
    title = f"Table 1.1: operations for a try, over {MODELS_A_ROW} random laws of 8 phases"
    print_header(title, "lambda", "play uniforms", "play logs", *columns)
    rng = np.random.default_rng(0)
    for scale, theirs in TABLE_1_1.items():
        print_beside(
            scale, np.mean([operations(rng, scale) for _ in range(MODELS_A_ROW)], 0), theirs
        )
    print("\nOurs count the uniforms for the start and the test, and the phases of the whole form.")


def tables_1_2_and_1_3():
    print_header("Table 1.2: me3", "method", "uniforms", "logs", "exps", "p*", "samples a second")
    me3, rap3 = build("me3"), build("rap3")
    for method, theirs in TABLE_1_2.items():
        print_beside(method, [*phjax.cost(me3, method)[1:5], rate(me3, method)], theirs)
    print_header("Table 1.3: one path of rap3", "method", "arrivals a second")
    for method, theirs in TABLE_1_3.items():
        took = timed(partial(phjax.arrivals, KEY, rap3, COUNT // 10, method=method), 3)
        print_beside(method, [COUNT // 10 / took], [theirs])


if __name__ == "__main__":
    print(machine())
    table_ii()
    table_1_1()
    tables_1_2_and_1_3()
