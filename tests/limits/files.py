"""The limits of model files and traces. Each case runs in an empty folder."""

import gzip
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.io import savemat

import phjax
from tests.limits.case import assert_close, limit

MIB = 2**20


def written(content, packing="plain"):
    data = content.encode()
    Path("input").write_bytes(gzip.compress(data, 1) if packing == "gzip" else data)
    return "input"


@limit(128 * MIB, 128 * MIB + 1, "limit of 128 MiB; is this a model", "plain")
@limit(128 * MIB, 128 * MIB + 1, "limit of 128 MiB; is this a model", "gzip")
def model_bytes(size, packing):
    text = '{"kind": "HyperExponential", "probs": [1], "rates": [4]}'.ljust(size)
    assert phjax.load(written(text, packing)).mean() == 0.25


@limit(127 * MIB, 129 * MIB, "limit of a model file is 128 MiB.*savez", refusal_seconds=30)
def saved_bytes(size):
    def saved(count):
        phjax.save(phjax.HyperExponential(np.full(count, 2.0**-30), np.full(count, 1 / 3)), "saved")
        return Path("saved").stat().st_size

    count = size * 1000 // (saved(2000) - saved(1000))
    assert_close(saved(count), size, 1e-3)
    assert_close(phjax.load("saved").mean(), 3 * count * 2.0**-30)


@limit(8, 9, "deeper than the limit of 8; a model needs 4")
def brackets(depth):
    """No model is this deep, so inside the limit the field is found and named."""
    rates = "[" * (depth - 1) + "1" + "]" * (depth - 1)
    try:
        phjax.load(written(f'{{"kind": "HyperExponential", "probs": [1], "rates": {rates}}}'))
    except ValueError as error:
        if "rates" not in str(error):
            raise
    else:
        raise AssertionError("a model with nested rates was loaded")


@limit(256 * MIB, 256 * MIB + 1, "limit of 256 MiB; use a part", megabytes=4000)
def text_bytes(size):
    """Numbers as numpy.savetxt writes them."""
    rows, rest = divmod(size, 25)
    values = phjax.read_trace(written("\n" * rest + f"{0.125:.18e}\n" * rows))
    assert values.shape == (rows,) and (values == 0.125).all()


@limit(1024 * MIB, 1024 * MIB + 8, "limit of 1024 MiB; use a part", megabytes=4000)
def npy_bytes(size):
    count = (size - 128) // 8
    np.lib.format.open_memmap("input.npy", "w+", float, (count,))[-1] = 3
    assert Path("input.npy").stat().st_size == size
    values = phjax.read_trace("input.npy")
    assert values.shape == (count,) and values.sum() == values[-1] == 3


@limit(2**27, 2**27 + 1, "limit of 1024 MiB; use a part", "mat", megabytes=4000)
@limit(2**27, 2**27 + 1, "limit of 1024 MiB; use a part", "parquet", megabytes=4000)
def packed_values(count, kind):
    times = np.zeros(count, np.uint8)
    times[-1] = 3
    if kind == "mat":
        savemat("input", {"times": times}, appendmat=False, do_compression=True)
    else:
        pd.DataFrame({"times": times}).to_parquet("input")
    values = phjax.read_trace("input")
    assert values.shape == (count,) and values.sum() == values[-1] == 3


@limit(256 * MIB, 256 * MIB + 1, "limit of 256 MiB; use a part")
def workbook_bytes(size):
    """Unpacked, with whatever else the workbook holds."""
    pd.DataFrame({"times": [1.5, 2.5]}).to_excel("input.xlsx", index=False)
    with zipfile.ZipFile("input.xlsx", "a", zipfile.ZIP_DEFLATED) as book:
        rest = size - sum(member.file_size for member in book.infolist())
        book.writestr("xl/media/image1.bmp", bytes(rest))
    assert phjax.read_trace("input.xlsx").tolist() == [1.5, 2.5]


@limit(100_000, 100_001, "line 2 is over the limit of 100,000 characters; write one value")
def characters_of_a_line(length):
    text = "time,note\n" + "1.5,".ljust(length, "x") + "\n2.5,y\n"
    assert phjax.read_trace(written(text), "time").tolist() == [1.5, 2.5]


@limit(2000, 2001, "limit of 2000 columns; write one value")
def columns(count):
    text = (";".join(str(j + 0.5) for j in range(count)) + "\n") * 3
    assert phjax.read_trace(written(text), count).tolist() == [count - 0.5] * 3


@limit(1000, 1001, "1000 rows.*skip")
def first_row_of_data(row):
    text = "Some words\n" * (row - 1) + "1.5\n2.5\n"
    assert phjax.read_trace(written(text)).tolist() == [1.5, 2.5]


@limit(1700, 1699, "1700 to 2199")
def first_year(year):
    text = f"{year}-01-01 00:00:00\n{year}-12-31 23:59:59.5\n"
    assert_close(phjax.read_trace(written(text), timestamps=True), [365 * 86400 - 0.5], 1e-15)


@limit(2199, 2200, "1700 to 2199")
def last_year(year):
    first_year(year)


@limit(2199, 2200, "1700 to 2199")
def span_of_years(year):
    """More nanoseconds than 63 bits hold."""
    days = (np.datetime64(f"{year}-01-01") - np.datetime64("1700-01-01")).astype(int)
    text = f"1700-01-01 00:00:00\n{year}-01-01 00:00:00\n"
    assert_close(phjax.read_trace(written(text), timestamps=True), [days * 86400], 1e-15)
