import json
import re
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import phjax
from phjax.cli._goodness import pearson
from phjax.cli._stream import Stream
from tests.cases import DISTRIBUTIONS, PROCESSES


def test_fit_reads_the_trace_and_says_what_it_took(run):
    data = np.random.default_rng(0).gamma(2, 0.5, 500)
    rows = [f"{i};{x!r}".replace(".", ",") for i, x in enumerate(data.tolist())]
    Path("trace.csv").write_text("\r\n".join(["Nr;Dauer", *rows]), "utf-16")
    assert "set --column" in run("fit trace.csv", 1).stderr
    result = run("fit trace.csv --column dauer --size 2 -o fit.json")
    assert "500 intervals from column 2, lines 2 to 501" in result.stderr
    model = phjax.load("fit.json")
    assert model.orders == (2,) and model.rates == pytest.approx([2 / data.mean()])
    likelihood = stats.gamma(2, scale=data.mean() / 2).logpdf(data).mean()
    assert f"{likelihood:.6f}" in result.stderr


@pytest.mark.parametrize("command", ["fit --size 1", "check mix.json --trace"])
def test_a_command_shows_what_it_read_and_warns(run, command):
    def remarks(cells, options=""):
        return run(f"{command} - {options}", stdin="\n".join(["took", *map(str, cells)])).stderr

    said = remarks(["0:02:30", "# paused", "0:00:45", "# again", "0:01:00"])
    assert "First values of 'took': 150, 45, 60 (the file has 0:02:30 | 0:00:45" in said
    assert "Skipped 2 comment lines" in said and "Warning" not in said
    gaps = np.random.default_rng(0).exponential(1, 2000)
    assert "Warning" not in remarks(gaps) + remarks(gaps.cumsum(), "--timestamps")
    assert "only rise. If they are arrival times, set --timestamps" in remarks(gaps.cumsum())
    bursts = gaps[1:] + gaps[:-1]
    lag_1 = np.corrcoef(bursts[1:], bursts[:-1])[0, 1]
    shown = re.search(r"correlated \(lag-1 autocorrelation (.*?)\)", remarks(bursts))
    assert float(shown[1]) == pytest.approx(lag_1, abs=0.002)


def test_the_command_has_the_readers_options_and_names_them(run):
    Path("t.csv").write_text("Time\n100010\n095950\n100015\n")
    assert "set --time-format to" in run("fit t.csv --timestamps", 1).stderr
    assert "set --sort" in run("fit t.csv --timestamps --time-format %H%M%S", 1).stderr
    result = run("fit t.csv --timestamps --time-format %H%M%S --sort --size 1")
    assert json.loads(result.stdout)["rates"] == pytest.approx([1 / 12.5])


@pytest.mark.parametrize(
    ("arguments", "moments", "atom"),
    [
        ("--mean 2 --variance 1", [2, 5], 0),
        ("--mean 2 --variance 12", [2, 16], 0.5),
        ("--mean 2 --variance 12 --form marie", [2, 16], 0),
        ("--mean 1 --variance 2e-4", [1, 1.0002], 0),  # Too long a chain for a matrix.
        ("--moments 10 125 8400", [10, 125, 8400], 0),
    ],
)
def test_fit_to_moments_pipes_into_describe(run, arguments, moments, atom):
    fitted = run(f"fit {arguments}")
    assert ("50% of its samples are exactly zero" in fitted.stderr) == bool(atom)
    facts = json.loads(run("describe - --json", stdin=fitted.stdout).stdout)
    assert facts["moments"][: len(moments)] == pytest.approx(moments, rel=1e-9)
    assert facts["atom_at_zero"] == pytest.approx(atom)


def test_describe_gives_the_papers_costs(run):
    facts = json.loads(run("describe cyclic3.json --json").stdout)
    assert facts["moments"] == pytest.approx(DISTRIBUTIONS["cyclic3"]["moments"], rel=1e-12)
    assert facts["costs"]["play"]["steps"] == pytest.approx(39.861538)
    assert facts["costs"]["play"]["worst_logs"] is None
    assert facts["costs"]["monocyclic"]["logs"] == pytest.approx(3.944558)
    assert "simple_count" in facts["refused"] and facts["prepare"]["method"] == "table"
    short, text = (run(f"describe cyclic3.json {flag}").stdout for flag in ("", "--costs"))
    assert text.startswith(short) and short.index("mean") < short.index("alpha")
    assert not any(word in short for word in ("uniforms", "39.86", "prepare"))
    assert all(part in text for part in ("3 phases", "with cycles", "39.86", "prepare takes table"))


def test_describe_quantiles_and_processes(run):
    facts = json.loads(run("describe mix.json --json").stdout)
    for level, x in facts["quantiles"].items():
        sf = 0.25 * np.exp(-x) + 0.5 * np.exp(-4 * x)
        assert sf == pytest.approx(min(1 - float(level), 0.75), rel=1e-9)
    facts, case = json.loads(run("describe map.json --json").stdout), PROCESSES["marked_map"]
    assert facts["moments"][:2] == pytest.approx(case["moments"])
    assert facts["mark_probabilities"] == pytest.approx(case["mark_probabilities"])
    assert "correlation" in run("describe map.json").stdout


@pytest.mark.parametrize(
    ("source", "form", "kind"),
    [
        ("cyclic3", "monocyclic", "Monocyclic"),
        ("cyclic3", "hypo-fe", "MatrixExponential"),
        ("mix", "hyper_fe", "MatrixExponential"),
        ("mix", "Acyclic", "Acyclic"),
        ("mix", "cheapest", "HyperExponential"),
        ("mix", "dense", "PhaseType"),
    ],
)
def test_convert_keeps_the_law(run, x64, source, form, kind):
    run(f"convert {source}.json --to {form} --output out.json")
    before, after = phjax.load(f"{source}.json"), phjax.load("out.json")
    assert type(after).__name__ == kind
    assert float(after.moment(3)) == pytest.approx(float(before.moment(3)), rel=1e-8)


def test_table_then_check(run):
    Path("ramp.dat").write_text("# x y type\n0 0 i\n1 3 i\n2 6 i\n")
    run("table ramp.dat --offset 1 -o ramp.json")
    model = phjax.load("ramp.json")
    assert (model.probs.tolist(), model.values.tolist()) == ([0, 0.25, 1], [0, 1, 2])
    x, histogram, density = np.loadtxt(run("check ramp.json --bins 2 -o -").stdout.split("\n")).T
    assert (x.tolist(), density.tolist()) == ([1.5, 2.5], pytest.approx([0.25, 0.75]))
    assert histogram == pytest.approx(density, abs=0.002) and histogram.sum() == pytest.approx(1)


def test_check_draws_a_picture(run):
    assert "Passed" in run("check mix.json -n 1e4 -o check.png").stdout
    assert Path("check.png").read_bytes().startswith(b"\x89PNG")


def test_check_takes_a_process(run):
    assert "Marks: chi-square" in run("check map.json -n 1e5").stdout


def test_check_rejects_a_sampler_that_is_one_percent_off(run, monkeypatch):
    run("check cyclic3.json")
    blocks = Stream.blocks
    monkeypatch.setattr(Stream, "blocks", lambda *a: ((1.01 * x, m) for x, m in blocks(*a)))
    assert "Failed" in run("check cyclic3.json", 1).stdout


def test_pearson_pools_thin_classes():
    found = pearson(np.array([510, 1, 430, 59]), np.array([500, 0.5, 440, 59.5]))
    statistic, p = stats.chisquare([510, 430, 60], [500, 440, 60])
    assert found == pytest.approx((statistic, 2, p))


def test_check_compares_a_trace(run):
    data = np.random.default_rng(1).exponential(0.5, 300)
    np.save("trace.npy", data)
    gap = stats.kstest(data, lambda x: 1 - 0.25 * np.exp(-x) - 0.5 * np.exp(-4 * x)).statistic
    assert f"cdfs: {gap:.3f}" in run("check mix.json --trace trace.npy -o t.svg").stdout
    picture = Path("t.svg").read_text()
    assert "<!-- data -->" in picture and "samples" not in picture


def test_without_matplotlib_only_pictures_fail(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert 'pip install ".[plot]"' in run("check mix.json -o check.png", 1).stderr
    run("check mix.json -n 1e4 -o check.dat")
    assert np.loadtxt("check.dat").shape == (80, 3)


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ("fit", 2, "give one of"),
        ("fit --mean 1", 2, "give one of"),
        ("fit --mean 1 --variance 1 --size 3", 2, "--size applies only"),
        ("fit --mean 1 --variance 0", 1, "variance is 0"),
        ("fit mix.json", 1, "mix.json: this is JSON"),
        ("table mix.json", 1, "mix.json: "),
        ("convert cyclic3.json --to acyclic", 1, "impossible"),
        ("convert map.json --to acyclic", 1, "only laws with phases"),
        ("check mix.json -o x.docx", 2, "gnuplot"),
        ("check mix.json --column 2", 2, "only with --trace"),
    ],
)
def test_errors_are_one_message(run, arguments, status, message):
    result = run(arguments, status)
    assert message in result.stderr.splitlines()[-1] and not result.stdout


def test_a_trace_in_place_of_a_model_points_to_fit(run):
    assert "`phjax fit`" in run("sample -", 1, "0.5\n1.5\n").stderr
