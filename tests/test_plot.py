import sys

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.patches import Circle, FancyArrowPatch
from scipy import signal, stats

import phjax
from phjax import plot
from tests.cases import PROCESSES, build

LAW, MODEL = stats.gamma(3, scale=0.5), phjax.HyperErlang([1], [3], [2])
SAMPLES = LAW.ppf((np.arange(20_000) + 0.5) / 20_000)


@pytest.fixture
def ax():
    return Figure().subplots()


def test_density_lies_on_its_histogram(ax):
    assert plot.density(MODEL, SAMPLES, bins=30, ax=ax) is ax
    x, y = ax.lines[0].get_data()
    np.testing.assert_allclose(y, LAW.pdf(x), rtol=1e-10)
    heights, edges, _ = ax.patches[0].get_data()
    np.testing.assert_allclose(heights, np.diff(LAW.cdf(edges)) / np.diff(edges), atol=1e-3)


def test_an_atom_is_named_and_kept_out_of_the_first_class(ax):
    plot.density(phjax.HyperErlang([0.5], [3], [2]), [*SAMPLES, *0 * SAMPLES], ax=ax)
    heights, edges, _ = ax.patches[0].get_data()
    np.testing.assert_allclose(heights, np.diff(LAW.cdf(edges)) / np.diff(edges) / 2, atol=1e-3)
    x, y = ax.lines[0].get_data()
    np.testing.assert_allclose(y, LAW.pdf(x) / 2, rtol=1e-10)
    assert all("0.5 at zero" in text.get_text() for text in ax.get_legend().get_texts())


def test_two_time_scales_get_logarithmic_axes(ax):
    assert plot.density(build("two_peaks"), ax=ax).get_xscale() == "log"


def test_a_pole_does_not_flatten_the_picture(ax):
    assert plot.density(phjax.bounded.Gamma(0, 10, 0.1), bins=10, ax=ax).get_ylim()[1] < 3


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize("draw", [plot.density, plot.tail, plot.autocorrelation])
def test_models_are_told_apart_and_their_data_is_shown_once(ax, draw):
    assert legend(draw(MODEL, SAMPLES, ax=ax)) == ["data", "model"]
    draw(build("two_peaks"), SAMPLES, ax=ax)
    draw(MODEL, 2 * SAMPLES, label="mine", data_label="doubled", ax=ax)
    assert legend(ax) == ["data", "model 1", "model 2", "doubled", "mine"]
    assert len({line.get_color() for line in ax.lines}) == len(ax.lines)
    assert ax.get_xscale() == "linear"


def test_qq_gives_each_model_its_points(ax):
    for name in "first", "second":
        plot.qq(MODEL, SAMPLES, label=name, ax=ax)
    assert legend(ax) == ["data against first", "perfect fit", "data against second"]


@pytest.mark.parametrize("log", [None, False])
@pytest.mark.parametrize("model", [MODEL, phjax.HyperErlang([0.1, 0.9], [20, 3], [2000, 2])])
def test_a_narrow_first_peak_is_resolved_whether_or_not_the_model_has_it(ax, model, log):
    peak = stats.gamma(20, scale=1 / 2000)
    data = [*peak.ppf((np.arange(2222) + 0.5) / 2222), *SAMPLES]
    heights, edges, _ = plot.density(model, data, log=log, ax=ax).patches[0].get_data()
    assert heights.max() == pytest.approx(0.1 * peak.pdf(19 / 2000), rel=0.1)
    assert heights.max() < ax.get_ylim()[1] and len(edges) < 120
    assert ax.get_xscale() == ("log" if log is None else "linear")


def test_rounded_data_make_no_comb(ax):
    heights, edges, _ = plot.density(MODEL, SAMPLES.round(1), ax=ax).patches[0].get_data()
    np.testing.assert_allclose(heights, np.diff(LAW.cdf(edges)) / np.diff(edges), atol=1e-3)


def test_a_tail_on_a_logarithmic_x_axis(ax):
    assert plot.tail(MODEL, [0, *SAMPLES], log=True, ax=ax).get_xscale() == "log"
    for line in ax.lines:
        x, y = line.get_data()
        assert 0 < x[0] < LAW.ppf(0.002)
        np.testing.assert_allclose(y, LAW.sf(x), atol=2 / SAMPLES.size)
    with pytest.raises(ValueError, match="log cannot be used"):
        plot.tail(phjax.bounded.Uniform(-1, 1), log=True, ax=ax)


@pytest.mark.parametrize("name", ["cyclic3", "marked_map", "mmpp2"])
def test_no_label_of_a_diagram_touches_an_arrow(ax, name):
    canvas = FigureCanvasAgg(plot.phases(build(name), ax=ax).figure)
    ax.get_legend().remove()

    def ink(artists):
        for artist in (*ax.texts, *ax.patches):
            artist.set_visible(artist in artists)
        canvas.draw()
        return np.asarray(canvas.buffer_rgba())[..., :3].min(-1) < 255

    labels, arrows = ink(ax.texts), ink([p for p in ax.patches if isinstance(p, FancyArrowPatch)])
    assert labels.any() and arrows.any() and not (labels & arrows).any()
    assert all(text.get_bbox_patch() is None for text in ax.texts)


def test_tail(ax):
    assert plot.tail(MODEL, SAMPLES, ax=ax).get_yscale() == "log"
    for line, slack in zip(ax.lines, (1 / SAMPLES.size, 0), strict=True):
        x, y = line.get_data()
        np.testing.assert_allclose(y, LAW.sf(x), rtol=1e-10, atol=slack)


def test_qq_shows_a_wrong_scale_up_to_the_largest_sample(ax):
    x, y = plot.qq(MODEL, 2 * SAMPLES[::-1], ax=ax).lines[0].get_data()
    np.testing.assert_allclose(y, 2 * x, rtol=1e-8)
    assert y[-1] == 2 * SAMPLES[-1]


def test_autocorrelation(ax):
    paths = signal.lfilter([1], [1, -0.5], np.random.default_rng(0).normal(size=(4, 50_000)))
    measured, exact = plot.autocorrelation(build("mmpp2"), paths, lags=3, ax=ax).lines
    np.testing.assert_allclose(measured.get_ydata(), [0.5, 0.25, 0.125], atol=0.012)
    np.testing.assert_allclose(exact.get_ydata(), PROCESSES["mmpp2"]["autocorrelation"][:3], 1e-5)


@pytest.mark.parametrize(
    ("model", "labels"),
    [
        (lambda: build("cyclic3"), "0 1 2  0.7 0.1 0.2  0.9 0.1 1.5 0.5 2.5  0.5"),
        (lambda: phjax.Monocyclic([1, 0], [2], [8], [0.25]), "0 1  1  8 2  6"),
        (
            lambda: phjax.MarkovArrivalProcess([[-7, 3], [0, -5]], [[4, 0], [5, 0]]),
            "0 1  3 4 5",
        ),
    ],
)
def test_the_diagram_holds_every_phase_and_rate(ax, model, labels):
    plot.phases(model(), ax=ax)
    assert sorted(text.get_text() for text in ax.texts) == sorted(labels.split())
    size = len(labels.split("  ")[0].split())
    assert sum(isinstance(patch, Circle) for patch in ax.patches) == size
    assert sum(isinstance(p, FancyArrowPatch) for p in ax.patches) == len(labels.split()) - size
    ax.figure.draw_without_rendering()


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda ax: plot.density(SAMPLES, MODEL, ax=ax), "model must be"),
        (lambda ax: plot.tail(MODEL, [1, np.nan], ax=ax), r"samples\[1\] is nan"),
        (lambda ax: plot.qq(MODEL, [], ax=ax), "empty"),
        (lambda ax: plot.density(MODEL, bins=0, ax=ax), "bins"),
        (lambda ax: plot.autocorrelation(MODEL, [1, 2], ax=ax), "longer than lags"),
        (lambda ax: plot.phases(build("erlang1000"), ax=ax), "at most 40"),
        (lambda ax: plot.phases(phjax.bounded.Uniform(0, 1), ax=ax), "Uniform"),
    ],
)
def test_bad_input(ax, draw, message):
    with pytest.raises(ValueError, match=message):
        draw(ax)


def test_without_matplotlib_it_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[plot\]"'):
        plot.density(MODEL)
