"""The command and the plots, for discrete and multivariate laws."""

import json
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import phjax
from phjax import plot
from phjax.cli._stream import Stream

GEOMETRIC = phjax.DiscretePhaseType([1], [[0.75]])
REWARDS = phjax.MultivariatePhaseType([1, 0], [[-2, 1], [0, -1]], [[1, 0, 0], [1, 2, 0]])


@pytest.fixture
def run(run):
    phjax.save(GEOMETRIC, "steps.json")
    phjax.save(phjax.DiscretePhaseType([1], [[1 - 1e-9]]), "long.json")
    phjax.save(REWARDS, "rewards.json")
    return run


def test_describe(run):
    facts = json.loads(run("describe steps.json --json").stdout)
    assert (facts["mean"], facts["variance"], facts["quantiles"]["0.9"]) == (4, 12, 9)
    assert list(facts["costs"]) == ["bisection", "alias"]
    phjax.save(phjax.DiscretePhaseType([0.75], [[0]]), "coin.json")
    assert json.loads(run("describe coin.json --json").stdout)["atom_at_zero"] == 0.25
    assert "counts from 1 on" in run("describe steps.json").stdout
    facts = json.loads(run("describe rewards.json --json").stdout)
    assert (facts["mean"], facts["atom_at_zero"]) == ([1, 1, 0], [0, 0.5, 1])
    assert facts["covariance"][0] == [1, 1.5, 0]
    assert "1 1 3 0.5 1.5 3 0" in " ".join(run("describe rewards.json").stdout.split())


@pytest.mark.parametrize("name", ["long", "rewards"])
def test_text_and_npy_hold_the_same_samples(run, name):
    run(f"sample {name}.json -n 50 --dtype float32 -o all.npy")
    run(f"sample {name}.json -n 30 --dtype float32 --start 20 -o last.csv")
    samples = np.load("all.npy")
    if name == "long":
        assert samples.dtype == np.int64 and samples.max() > 2**31
    else:
        assert samples.shape == (50, 3)
    np.testing.assert_array_equal(
        np.loadtxt("last.csv", samples.dtype, delimiter=","), samples[20:]
    )


@pytest.mark.parametrize("name", ["steps", "long", "rewards"])
def test_check_passes_right_samples_and_fails_wrong_ones(run, monkeypatch, name):
    assert "Passed" in run(f"check {name}.json -n 6e4 --dtype float32 -o classes.dat").stdout
    classes = np.loadtxt("classes.dat")
    assert np.corrcoef(classes[:, 1:].T)[0, 1] > 0.99
    blocks = Stream.blocks

    def spoiled(values):
        # Shuffling a column leaves every marginal right.
        return (
            values + values // 16
            if values.ndim == 1
            else values[:, :1] * [1, 0, 0] + values[::-1] * [0, 1, 1]
        )

    monkeypatch.setattr(Stream, "blocks", lambda *at: ((spoiled(x), None) for x, _ in blocks(*at)))
    assert "Failed" in run(f"check {name}.json -n 6e4 --dtype float32", 1).stdout


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["steps", "long", "rewards"])
def test_check_draws_a_picture(run, name):
    run(f"check {name}.json -n 6e4 --dtype float32 -o picture.png")
    assert Path("picture.png").read_bytes().startswith(b"\x89PNG")


def test_the_plots_of_a_discrete_law_show_its_pmf_and_sf():
    for draw, exact in (plot.density, stats.geom(0.25).pmf), (plot.tail, stats.geom(0.25).sf):
        x, y = draw(GEOMETRIC, ax=Figure().subplots()).lines[0].get_data()
        np.testing.assert_allclose(y, exact(x), atol=1e-14)
    assert {"0.75", "0.25"} < {
        t.get_text() for t in plot.phases(GEOMETRIC, ax=Figure().subplots()).texts
    }


def test_the_plots_of_a_multivariate_law_show_each_reward():
    first, second = plot.tail(REWARDS, ax=Figure().subplots()).lines
    assert (first.get_label(), second.get_label()) == ("reward 0", "reward 1")
    np.testing.assert_allclose(second.get_ydata(), 0.5 * np.exp(-second.get_xdata() / 2))
    assert "1, 2, 0" in [t.get_text() for t in plot.phases(REWARDS, ax=Figure().subplots()).texts]
    with pytest.raises(ValueError, match="3 columns"):
        plot.qq(REWARDS, np.ones((9, 2)))
