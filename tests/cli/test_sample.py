import gzip
import io
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import phjax
from phjax.cli._formats import encode
from phjax.cli._stream import BLOCK


def test_samples_are_the_librarys_in_float64(run):
    run("sample cyclic3.json -n 1e3 --seed 5000000001 --start 4294967290 -o x.npy")
    assert not jax.config.jax_enable_x64
    with jax.enable_x64(True):
        sampler = phjax.prepare(phjax.load("cyclic3.json"))
        expected = sampler.sample(jax.random.key(5_000_000_001), BLOCK, start=2**32 - 6)[:1000]
    np.testing.assert_allclose(np.load("x.npy"), expected, rtol=1e-13, strict=True)


def test_float32_and_a_named_method(run):
    run("sample mix.json -n 100 --dtype float32 --method simple-count -o x.npy")
    expected = phjax.sample(jax.random.key(0), phjax.load("mix.json"), BLOCK)[:100]
    np.testing.assert_allclose(np.load("x.npy"), expected, rtol=1e-6, strict=True)


def test_seeds_keep_their_upper_half_in_float32(run):
    outputs = {run(f"sample mix.json --dtype float32 --seed {s}").stdout for s in (1, 2**32 + 1)}
    assert len(outputs) == 2


@pytest.mark.parametrize("model", ["mix.json", "map.json"])
def test_every_format_holds_the_same_digits(run, model):
    for name in ("x.npy", "x.CSV", "x.tsv", "x.txt.gz"):
        run(f"sample {model} -n 200 -o {name}")
    readings = [
        np.loadtxt("x.CSV", delimiter=","),
        np.loadtxt("x.tsv", delimiter="\t"),
        np.loadtxt(gzip.decompress(Path("x.txt.gz").read_bytes()).splitlines()),
        np.loadtxt(run("sample - -n 200", stdin=Path(model).read_text()).stdout.splitlines()),
        np.load(io.BytesIO(run(f"sample {model} -n 200 --format npy").stdout_bytes)),
    ]
    for reading in readings:
        np.testing.assert_array_equal(reading, np.load("x.npy"), strict=True)


@given(st.data(), st.sampled_from([32, 64]))
def test_text_loses_no_digit(data, bits):
    floats = st.floats(width=bits, allow_nan=False, allow_infinity=False)
    values = np.array(data.draw(st.lists(floats, min_size=1)), f"float{bits}")
    assert np.array(encode(values, None, "text").split(), values.dtype).tolist() == values.tolist()


def test_a_process_gives_one_path_with_its_marks(run):
    run(f"sample map.json -n {BLOCK + 9} --seed 3 -o x.npy")
    with jax.enable_x64(True):
        expected = phjax.arrivals(jax.random.key(3), phjax.load("map.json"), BLOCK + 9)
    np.testing.assert_allclose(np.load("x.npy")[:, 0], expected.intervals, rtol=1e-12)
    np.testing.assert_array_equal(np.load("x.npy")[:, 1], expected.marks)


@pytest.mark.parametrize("model", ["cyclic3.json", "map.json"])
@pytest.mark.parametrize("cut", [0, 7, BLOCK, BLOCK + 1])
def test_runs_joined_by_start_equal_one(run, model, cut):
    total = BLOCK + 20
    first = run(f"sample {model} -n {cut}").stdout
    rest = run(f"sample {model} -n {total - cut} --start {cut}").stdout
    assert first + rest == run(f"sample {model} -n {total}").stdout
    assert (first + rest).count("\n") == total


def test_both_ends_of_the_stream(run):
    run("sample mix.json -n 0 -o x.npy")
    assert np.load("x.npy").shape == (0,)
    last_two = run(f"sample mix.json -n 2 --start {2**63 - 2}").stdout.split()
    assert run(f"sample mix.json -n 1 --start {2**63 - 1}").stdout.split() == last_two[1:]


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ("absent.json", 2, "does not exist"),
        *((f"mix.json -n {n}", 2, "whole number") for n in ("1.5", "-1", "nan", "1e99999", "x")),
        ("mix.json -n 1.000", 2, "thousands"),
        (f"mix.json --start {2**63}", 2, "end of the stream"),
        ("mix.json -o x.xlsx", 2, "--format"),
        ("mix.json -o absent/x.npy", 1, "absent/x.npy: No such file"),
        ("mix.json -o mix.json --format text", 1, "also the input"),
        ("mix.json -n 1e18 -o x.npy", 1, "GB is free"),
        ("mix.json --method quick", 1, "'quick' is unknown"),
        ("cyclic3.json --method simple_count", 1, "takes"),
        ("cyclic3.json --method play -n 1e12", 1, "leave out --method"),
        ("map.json --start 1e15", 1, "other seeds"),
    ],
)
def test_refusals_leave_nothing_behind(run, arguments, status, message):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    result = run(f"sample {arguments}", status)
    assert message in result.stderr and not result.stdout
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_timestamps_up_to_a_horizon_are_the_librarys(run):
    run("sample map.json --until 500 --timestamps -o t.npy")
    run("sample map.json --until 500 --start 7 -o x.npy")
    run("sample map.json --timestamps --start 7 -n 3 -o t.csv")
    with jax.enable_x64(True):
        times, marks = phjax.arrival_times(jax.random.key(0), phjax.load("map.json"), 500)
    np.testing.assert_allclose(np.load("t.npy").T, [times, marks], rtol=1e-14)
    np.testing.assert_allclose(np.load("x.npy")[:, 0], np.diff(times)[6:], atol=1e-12)
    gaps = phjax.read_trace("t.csv", column=1, timestamps=True)
    np.testing.assert_allclose(gaps, np.diff(times[7:10]))


def test_the_samples_of_a_law_are_the_intervals_of_its_timestamps(run):
    run("sample mix.json -n 1000 -o x.npy")
    run("sample mix.json --until 100 --timestamps -o t.npy")
    times = np.load("x.npy").cumsum()
    np.testing.assert_allclose(np.load("t.npy"), times[times < 100], strict=True)
    assert "time unit" in run("sample map.json --until 1e15", 1).stderr
    assert "--until" in run("sample map.json --until nan", 2).stderr
