"""The limits of arrival processes. Most cases are a Poisson process in disguise."""

from contextlib import suppress
from unittest import mock

import jax
import numpy as np
from scipy import stats

import phjax
from tests.limits.case import assert_close, assert_law, key, limit, traced
from tests.limits.laws import MOST_SAMPLES, nearly_erlang
from tests.processes import balanced, in_another_basis

TOO_LARGE = "1024 phases, 1024 marks and 4194304 entries.*one by one"


def poisson(size=1, marks=1, switching=0.0):
    """Of rate 1. Each arrival moves one phase on, and so does the hidden chain."""
    onward = np.roll(np.eye(size), 1, axis=1)
    matrices = balanced(switching * onward, *[onward / marks] * marks)
    return phjax.MarkovArrivalProcess(*matrices)


def assert_poisson(process, n=5000, method=None):
    intervals, marks, _ = phjax.arrivals(key(), process, n, method=method)
    assert_law(intervals, stats.expon())
    return marks


@limit(1024, 1025, TOO_LARGE)
def phases(size):
    assert_poisson(poisson(size))


@limit(1024, 1025, TOO_LARGE)
def marks(count):
    assert_law(assert_poisson(poisson(marks=count)), stats.randint(1, count + 1))


@limit(2**22, 2**22 + 256**2, TOO_LARGE)
def entries(count):
    assert_poisson(poisson(256, marks=count // 256**2 - 1))


@limit(MOST_SAMPLES, MOST_SAMPLES + 1, "that one call draws.*state=", runs=False)
def arrivals_of_a_call(n):
    assert_accepted(poisson(), n, None)


@limit(0.99e11, 1.01e11, r"one call is 1e\+11.*'inversion'", runs=False)
def jumps_of_a_call(jumps):
    assert_accepted(poisson(2, switching=999), int(jumps / 1000), "play")


def assert_accepted(process, n, method):
    lowered = jax.jit(lambda key: phjax.arrivals(key, process, n, method=method)).lower(key())
    assert lowered.out_info.intervals.shape == (n,)


@limit(0.99e7, 1.01e7, r"steps for one draw.*1e\+07.*'inversion'", "concrete")
@limit(0.99e7, 1.01e7, r"NaN: .*steps for one draw.*'inversion'", "traced")
def jumps_of_an_arrival(jumps, how):
    assert_law(intervals(poisson(2, switching=jumps), 8, "play", how), stats.expon())


def intervals(process, n, method, how):
    def draw(process):
        return phjax.arrivals(key(), process, n, method=method).intervals

    return traced(draw, process) if how == "traced" else draw(process)


@limit(2.0**87.5, 2.0**88, r"2\*\*95 times the shortest stay.*merge", "concrete")
@limit(2.0**87.5, 2.0**88, r"NaN: .*2\*\*95 times the shortest stay.*merge", "traced")
def time_scales(ratio, how):
    """Of the two means. The 2**95 counts quarters of the short one, and 55 of the long one."""
    fast = ratio**0.5
    process = phjax.MarkovArrivalProcess(*balanced([[0, fast], [0, 0]], [[0, 0], [1 / fast, 0]]))
    assert_law(intervals(process, 5000, "inversion", how), stats.expon(scale=fast))


@limit(32, 33, "33 phases.*32.*'inversion'", "hyper_fe")
@limit(32, 33, "33 phases.*32.*'inversion'", "hypo_fe")
def phases_for_rejection(size, method):
    rates = np.geomspace(1, 10, size)
    process = phjax.MarkovArrivalProcess(-np.diag(rates), np.outer(rates, np.ones(size) / size))
    x = intervals(process, 1000, method, "concrete")
    assert_law(np.exp(-np.outer(x, rates)).mean(axis=1), stats.uniform())


@limit(0.99e-5, 1.01e-5, "every row must sum to 0.*diagonal", x64=True)
def imbalance_of_a_row(excess):
    assert_close(phjax.MarkovArrivalProcess([[-1 - excess]], [[1.0]]).rate(), 1, 1e-12)


@limit(250, 350, "cancel.*float32.*float64", "concrete")
@limit(250, 350, "NaN: .*cancel.*float32.*float64", "traced")
def signed_terms(terms, how):
    """The estimated error goes with the square of these terms."""
    law = nearly_erlang(terms / 2)
    H1 = np.outer(-law.A.sum(axis=1), law.alpha)
    process = phjax.RationalArrivalProcess(law.A, H1)
    assert_law(intervals(process, 5000, None, how), stats.gamma(2, scale=1 - 1 / terms))


@limit(3e3, 3e4, "NaN: .*cancel.*float32.*float64")
def signed_stiffness(switching):
    matrices = in_another_basis(poisson(3, switching=switching).matrices)
    process = phjax.RationalArrivalProcess(*matrices)
    assert_law(intervals(process, 5000, None, "traced"), stats.expon())


@limit(3e4, 3e5, "cancel.*float32.*float64")
def signed_memory(arrivals):
    matrices = balanced(np.roll(np.eye(3), 1, axis=1) / arrivals, np.eye(3))
    assert_poisson(phjax.RationalArrivalProcess(*in_another_basis(matrices)))


@limit(2**31 - 1, 2**31, r"lag must hold whole numbers below 2\*\*31")
def lag(lag):
    """Two rates take turns, so the correlation never fades."""
    process = phjax.MarkovArrivalProcess([[-1, 0], [0, -1 / 3]], [[0, 1], [1 / 3, 0]])
    assert_close(process.autocorrelation(lag), -1 / 6)


@limit(0.99 * MOST_SAMPLES, 1.01 * MOST_SAMPLES, "horizon holds about.*phjax.counts", runs=False)
def arrivals_before_a_time(until):
    with mock.patch("phjax.sampling._in_time.arrivals", side_effect=Drawing), suppress(Drawing):
        phjax.arrival_times(key(), poisson(), until)
        raise AssertionError("nothing was drawn")


class Drawing(Exception):
    """Every check has passed, and a draw of many gigabytes would begin."""


def assert_counted(width, windows, paths=1):
    def draw(key):
        return phjax.counts(key, poisson(), width, windows, shape=paths)

    assert jax.jit(draw).lower(key()).out_info.shape == (paths, windows)


@limit(0.99e11, 1.01e11, r"limit is 1e\+11.*several calls", runs=False)
def arrivals_counted(arrivals):
    assert_counted(arrivals / 1e4, 100, 100)


@limit(0.99 * MOST_SAMPLES, 1.01 * MOST_SAMPLES, "int32.*narrower", runs=False)
def arrivals_of_a_window(arrivals):
    assert_counted(arrivals, 2)


@limit(2**28, 2**28 + 1, r"2\*\*28 for a path.*wider", runs=False)
def windows_of_a_path(windows):
    assert_counted(1.0, windows)


@limit(2.0**-95, 2.0**-97, "beyond what float32.*time unit", "narrow")
@limit(2.0**95, 2.0**97, "beyond what float32.*time unit", "wide")
def width_of_a_window(width, _):
    process = phjax.MarkovArrivalProcess([[-3 / width]], [[3 / width]])
    assert_law(phjax.counts(key(), process, width, 5000), stats.poisson(3))


@limit(3e4, 5e4, "NaN: .*jumps so often.*float64", refusal_seconds=60)
def hidden_jumps_under_a_gradient(jumps):
    def slope(matrices):
        def length(speed):
            process = phjax.MarkovArrivalProcess(*(speed * matrices))
            return phjax.arrivals(key(), process, 4, method="inversion").intervals.sum()

        value, change = jax.jvp(length, (1.0,), (1.0,))
        return change / value

    assert_close(traced(slope, poisson(2, switching=jumps).matrices), -1, 0.02)


@limit(10, 11, "2,048 phases.*1024.*merge the times")
def processes_superposed(count):
    assert_close(phjax.compose.superpose(*[poisson(2, switching=1)] * count).rate(), count)
