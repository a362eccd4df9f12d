"""Wherever a time enters, durations count in seconds, dates are refused and NaT is missing."""

import datetime

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import phjax
from phjax import bounded, plot

SECONDS = np.array([1.0, 2.0, 6.0])
GAPS = np.array([1, 2, 6], "m8[s]")
FORMS = {
    "nanoseconds": GAPS.astype("m8[ns]"),
    "half seconds": GAPS.astype("m8[500ms]"),
    "mixed units": [GAPS[0], GAPS[1].astype("m8[us]"), GAPS[2].astype("m8[ns]")],
    "timedelta": [datetime.timedelta(seconds=x) for x in SECONDS],
}
LAW = phjax.HyperExponential([1], [1])
PLACES = {
    "a law's function": lambda x: LAW.logsf(x),
    "a path": lambda x: phjax.MarkovArrivalProcess([[-1]], [[1]]).logpdf(x),
    "a table": lambda x: bounded.Tabulated([0, 0.5, 1], x).mean(),
    "a density": lambda x: bounded.Tabulated.from_density(x, [1, 2, 1]).mean(),
    "bounds": lambda x: bounded.Uniform(x[0], x[2], offset=x[1]).mean(),
    "a mean": lambda x: bounded.Weibull(x[0], x[2], x[1]).var(),
    "a plot": lambda x: plot.qq(LAW, x, ax=Figure().subplots()).lines[0].get_ydata(),
}


@pytest.mark.parametrize("place", PLACES)
def test_durations_count_in_seconds(place):
    for form in FORMS.values():
        assert_allclose(PLACES[place](form), PLACES[place](SECONDS))


@pytest.mark.parametrize("place", PLACES)
def test_dates_and_months_are_refused(place):
    with pytest.raises(ValueError, match="dates"):
        PLACES[place](np.datetime64("2024-03-01", "ns") + GAPS)
    with pytest.raises(ValueError, match="no fixed length"):
        PLACES[place](np.array([1, 2, 6], "m8[M]"))


def test_nat_is_missing():
    gaps = np.array([1, "NaT", 6], "m8[s]")
    assert_allclose(LAW.logsf(gaps), [-1, np.nan, -6], rtol=1e-6)
    for place in "a table", "bounds", "a plot":
        with pytest.raises(ValueError, match="is nan"):
            PLACES[place](gaps)


def test_what_is_no_time_refuses_durations():
    for gaps in *FORMS.values(), [1.0, *GAPS[1:].astype("m8[ns]")]:
        for call in LAW.ppf, LAW.laplace, lambda x: phjax.HyperExponential([1, 0, 0], x):
            with pytest.raises(ValueError, match="numbers"):
                call(gaps)
    with pytest.raises(ValueError, match="no unit"):
        LAW.cdf([1, GAPS[0]])
