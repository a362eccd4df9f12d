"""The limits of the NumPy reference."""

from itertools import repeat

import numpy as np
from scipy import special, stats

from phjax import reference
from tests.limits.case import assert_close, assert_law, limit


class Started(Exception):
    pass


def assert_starts(procedure, *arguments, **options):
    """That the procedure passes its checks and takes a hundred uniforms."""
    left = iter(np.random.default_rng(0).random(100).tolist())

    def source():
        for uniform in left:
            return uniform
        raise Started

    try:
        procedure(source, *arguments, **options)
    except Started:
        return
    raise AssertionError("it ended too soon")


@limit(0.99e8, 1.01e8, r"1e\+08 jumps.*inversion", runs=False)
def jumps(jumps):
    assert_starts(reference.play, [1, 0], [[-1, 1], [jumps / 2, -jumps / 2 - 1]])


@limit(10**8, 10**8 + 1, r"limit is 1e\+08; use phjax.sample", runs=False)
def erlang_order(order):
    assert_starts(reference.simple_count, [1], [order], [1])


@limit(10**8, 10**8 + 1, r"0 to 1e\+08, or use phjax.arrivals", runs=False)
def arrivals(n):
    assert_starts(reference.play_map, [[-1]], [[1]], n=n)


@limit(0.99e5, 1.01e5, r"tries and the limit is 1e\+05.*inversion", runs=False)
def tries(tries):
    rates = [1, 1 + 1 / (tries - 1)]
    assert_starts(reference.hyper_fe, [tries, 1 - tries], [1, 1], rates, [0, 0])


@limit(1.01e-5, 0.99e-5, "leaves almost nothing.*mirrored", runs=False)
def tries_of_gamma(share):
    assert_starts(reference.gamma, 0, 1, special.gdtrib(1, share, 25))


@limit(1000, 1001, "1001 phases and the limit is 1000; use inversion")
def phases_of_a_form(size):
    """Where the negative part is negligible, the first try is accepted."""
    alpha = np.zeros(size)
    alpha[[0, 1]] = 1 + 1e-9, -1e-9
    x = reference.hypo_fe(repeat(0.5), alpha, [size], [1], [0])
    assert_close(x, size * np.log(2), 1e-12)


@limit(50, 51, "51 by 51 and the limit is 2500 entries; use inversion")
def unknowns_of_a_conversion(size):
    rates = np.geomspace(1, 10, size)
    form = reference.to_hyper_fe(np.full(size, 1 / size), -np.diag(rates))
    source = np.random.default_rng(0)
    x = [reference.hyper_fe(source, *form) for _ in range(500)]
    assert_law(np.exp(-np.outer(x, rates)).mean(axis=1), stats.uniform())
