import bz2
import gzip
import io
import lzma
import subprocess
import sys
import zipfile
from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from phjax import read_trace
from phjax.files import _traces
from phjax.files._traces import read_density

WAITS = [0.125, 1.25, 1198.75]
PLAIN = "0.125\n1.25\n1198.75\n"
CSV = "id,wait,who\n1,0.125,a\n2,1.25,b\n3,1198.75,c\n"


def file(content):
    return io.BytesIO(content.encode() if isinstance(content, str) else content)


def npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


def gzipped(content):
    return gzip.compress(content, mtime=0)


def zipped(**members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.strip(),
        PLAIN.replace("\n", "\r\n"),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace("\n", " \n\n  \n"),
        PLAIN.replace("\n", ",\n") + ",\n,\n",
        PLAIN + "\x1a",
        *(PLAIN.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        *(pack(PLAIN.encode()) for pack in (gzipped, bz2.compress, lzma.compress)),
        zipped(trace=PLAIN),
        f"Wartezeit in µs für Müller\n{PLAIN}".encode("cp1252"),
        f"待ち時間\n{PLAIN}".encode("cp932"),
        f"Bellcore, August 1989\n\nwait\n[s]\n{PLAIN}",
        f"Trace 5\n\n{PLAIN}",
        f"wait\n-----\n{PLAIN}",
        f"t1\n{PLAIN}",
        f"```csv\n{PLAIN}```\n",
        f"sep=,\n{PLAIN}",
        "# 12 runs\n0.125 # first\n% 7\n1.25\n// 8\n1198.75\n",
        "   1.25e-01\n   1.25E+00\n   1.19875D+03\n",
        '"0.125"\n"1.25"\n"1,198.75"\n',
        "\uff10.\uff11\uff12\uff15\n+1.25\n1'198.75\n",
        "wait\n0,125\n1,25\n1198,75\n",
        "wait\n0,125\n1,25\n1.198,75\n",
        "wait\n0,125\n1,25\n1\u00a0198,75\n",
        "a;0,125\nb, c;1,25\nd;1 198,75\n",
        "0.125 s\n1.25 s\n1198.75 s\n",
        ",0\n0,0.125\n1,1.25\n2,1198.75\n",
        '"","x"\n"1",0.125\n"2",1.25\n"3",1198.75\n',
        "2024-01-01 10:00:00,0.125\n2024-01-01 10:00:01,1.25\n2024-01-01 10:00:02,1198.75\n",
        "X11; Linux,0.125\nX11; Linux,1.25\nX11; Linux,1198.75\n",
        '"two\nlines",0.125\n"a ""b""",1.25\n,1198.75\n',
        npy(WAITS),
        npy([WAITS]),
        npy(np.array(WAITS, ">f4")[:, None]),
        npy(np.array([125, 1250, 1198750], "m8[ms]")),
        gzipped(npy(WAITS)),
    ],
)
def test_one_column_however_it_is_saved(content):
    assert read_trace(file(content)).tolist() == WAITS


@pytest.mark.parametrize("column", ["wait", " WAIT", 2])
@pytest.mark.parametrize(
    "content",
    [
        CSV,
        *(CSV.replace(",", separator) for separator in (";", "\t", "|", ", ", "   ", " \t")),
        CSV.replace(",", ";").replace(".", ","),
        CSV.replace(",", " ").replace(".", ","),
        CSV.replace(",", "\t").encode("utf-16"),
        CSV.replace("\n", ",\n"),
        CSV.replace(",b\n", "\n"),
        CSV.replace("2,1.25", "n/a,1.25"),
        CSV.replace("who\n", "who\n,s,-\n"),
        CSV.replace("who\n", "who\n,-,\n"),
        CSV.replace("who\n", "who\ncount,seconds,text\n"),
        f"Date,2024-01-02,\nOperator,Ann,\nRun,5,\n\n{CSV}",
        "# " + CSV.replace(",", " "),
        f"Report,,\n,,\nDetails,Values,\n{CSV}",
        f"Run 5 of the lab\n{CSV}",
        "id wait\n1\t\t0.125\n2\t1.25\n3 \t1198.75\n",
        npy(np.rec.fromarrays([[1, 2, 3], WAITS], names="id,wait")),
    ],
)
def test_a_column_by_name_or_number(content, column):
    assert read_trace(file(content), column).tolist() == WAITS


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("1,5\n2,25\n", {"decimal": ","}, [1.5, 2.25]),
        ("1,5\n2,25\n", {"decimal": ".", "column": 1}, [1, 2]),
        ("1,5\n2,25\n", {"column": 2}, [5, 25]),
        ("0,05\n2\n", {}, [0.05, 2]),
        ("a;b\n0,5;1,250\n1,5;2,500\n", {"column": "b"}, [1.25, 2.5]),
        ('a,b\n0.5,"1,250"\n', {"column": "b", "decimal": "."}, [1250]),
        ("2024 report\n3\n", {"skip": 1}, [3]),
        ("а;время\n1;2\n".encode("cp1251"), {"column": "время", "encoding": "cp1251"}, [2]),  # noqa: RUF001
        ("n;größe\n1;2\n".encode("cp1252"), {"column": "größe"}, [2]),
        ("when wait\n2024-01-01 10:00:00 7\n", {"column": "wait"}, [7]),
        (npy(np.asfortranarray([[1, 2], [3, 4]])), {"column": 2}, [2, 4]),
    ],
)
def test_options(content, options, expected):
    assert read_trace(file(content), **options).tolist() == expected


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("1700000000.000000001\n1700000000.000000004\n1700000001.000000004\n", [3e-9, 1]),
        ("t\n-1,5\n0\n0\n", [1.5, 0]),
        ("2024-02-28T23:59:59.999999999\n2024-02-29T00:00:00\n", [1e-9]),
        ("time\n2024-02-28 10:00:00\n2024-03-01 10:00:00.5\n", [172800.5]),
        ("date;time\n28.02.2024;9:00\n01.03.2024;9:00\n", [172800]),
        ("2024-03-31T01:59:59+01:00\n2024-03-31T03:00:00+02:00\n", [1]),
        ("1/12/2024 10:00\n1/13/2024 10:00\n", [86400]),
        ("12/1/2024 10:00\n13/1/2024 10:00\n", [86400]),
        ("1/31/2024 9:00:00 AM\n1/31/2024 10:00:00 PM\n", [13 * 3600]),
        ("t,who\n1/30/2024 11:59 pm,a\n1/31/2024 12:01 am,b\n1/31/2024 12:01 pm,c\n", [120, 43200]),
        ("2024-03-31 01:59:59 +01:00\n2024-03-31 03:00:00 +02:00\n", [1]),
        ("2024-03-10 01:59:59 -0500\n2024-03-10 03:00:00 -0400\n", [1]),
        (
            "t,who\n31 Jan 2024 9:00,a\n01-FEB-2024 9:00,b\nMarch 1, 2024 9:00,c\n",
            [86400, 29 * 86400],
        ),
        ("1700-01-01\n2100-01-01\n", [146097 * 86400]),
        ("10:00:00.25 IP a > b\n10:00:01.75 ARP who-has c tell d\n", [1.5]),
        (npy(np.array([2**62, 2**62 + 1], "u8")), [1]),
        (npy(np.array(["2024-01-01", "2024-01-02"], "M8[D]")), [86400]),
    ],
)
def test_timestamps_lose_no_digit(content, expected):
    assert read_trace(file(content), timestamps=True).tolist() == expected


@pytest.mark.parametrize(
    "layout", ["%Y-%m-%dT%H:%M:%S.%f", "%d.%m.%Y;%H:%M:%S,%f", "%m/%d/%Y %I:%M:%S.%f %p"]
)
def test_dates_agree_with_the_standard_library(layout):
    steps = np.random.default_rng(0).integers(10**13, size=500)
    times = (datetime(1890, 1, 1) + timedelta(microseconds=t) for t in steps.cumsum().tolist())
    text = "\n".join(time.strftime(layout) for time in times)
    assert read_trace(file(text), timestamps=True).tolist() == (steps[1:] / 1e6).tolist()


@pytest.mark.parametrize("line", [0, 1, 3])
@pytest.mark.parametrize(
    "bad",
    ["n/a", "NaN", "inf", "#DIV/0!", "#N/A", '""', "about 0.5", "0.5s", "1.2.3", "-2", "1e999",
     "1_0", "O.5", "0.5 0.7", "\u22122", "(2)"],
)  # fmt: skip
def test_no_row_is_dropped(bad, line):
    rows = PLAIN.split()
    rows.insert(line, bad)
    for heading in ([], ["wait"]):
        with pytest.raises(ValueError, match=f"line {len(heading) + line + 1}:"):
            read_trace(file("\n".join(heading + rows)))


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        ("id,wait\n", {}, "no column of numbers; line 1"),
        (CSV, {}, r"set column to one of 1 \('id'\), 2 \('wait'\)"),
        (CSV, {"column": "wiat"}, "no column 'wiat' among"),
        (CSV, {"column": 0}, "numbered from 1"),
        (CSV, {"column": "who"}, "line 2: 'a' is not a number"),
        ("who,wait\nann,pending\nbob,1.5\n", {}, "line 2: 'pending'"),
        ("Wait\nnot taken\n1.5\n", {"column": "wait"}, "line 2: 'not taken'"),
        ("Dauer, s\n0,5\n1,25\n", {"column": 1}, "line 2: .* decimal mark or separate"),
        ("[0.5, 1.5,\n 2.5, 3.5]\n", {}, "line 1 opens a list"),
        ("a,b\n1,\n2,n/a\n3,\n4,0.5\n", {}, "several columns"),
        ('{\n  "rates": [1, 2]\n}', {}, "this is JSON"),
        ("1," * 2001, {}, "line 1 is over the limit of 2000 columns"),
        ("a,a\n1,2\n", {"column": "a"}, "2 columns are called"),
        (CSV.replace("0.125", ""), {"column": 2}, "line 2: the cell is empty"),
        ("a,\nb,1.5\nc,2.5\n", {}, "line 1: the cell is empty"),
        (CSV.replace("1198", "1,198"), {"column": 2}, "line 4: .* has 4 columns"),
        (CSV + "4\n", {"column": 1}, "line 5: .* has 1 column,"),
        (CSV + "Total,1200.125,\n", {"column": 2}, "line 5: .* total"),
        ("a,1.5\nb,2.5\nTotal,4\n", {}, "line 3: .* total"),
        ("Samples,2\n1,0.5\n2,0.7\n", {"column": 2}, "line 1: .* note"),
        (CSV.replace(",b", ',"b'), {"column": 2}, "line 3: a quotation mark"),
        ('"x\ny",1.5\nz,oops\nz,2.5\n', {}, "line 3: 'oops'"),
        ("1,5\n2,25\n", {}, "line 1: .* decimal mark or separate columns"),
        ("1,5\n2,25\n", {"column": 1}, "line 1: .* decimal mark or separate columns"),
        ("n\n12\n1,250\n", {}, "line 3: .* thousands"),
        ("a;b\n0,5;1.250\n", {"column": "b"}, "line 2: .* thousands"),
        ("a;0,5\nb;1.5\n", {}, "line 2: '1.5' is not a number with the decimal mark ','"),
        ("1.5 ms\n2 s\n3 ms\n", {}, "line 2: the unit"),
        ("10:00:00\n10:00:01\n", {}, "set timestamps"),
        ("1\n3\n2\n", {"timestamps": True}, "line 3: the time goes back"),
        ("1\n", {"timestamps": True}, "one timestamp"),
        ("1/2/2024\n1/3/2024\n", {"timestamps": True}, "line 2: .* day or the month"),
        ("2024-02-28\n2024-02-30\n", {"timestamps": True}, "line 2: .* calendar"),
        ("2024-02-28T10:00Z\n2024-02-28T11:00\n", {"timestamps": True}, "line 2: .* zone"),
        ("10:00\n2024-02-28T11:00\n", {"timestamps": True}, "line 2: .* has a date"),
        ("1/13/2024\n1/32/2024\n", {"timestamps": True}, "line 2: .* calendar"),
        ("23:00\n24:10\n", {"timestamps": True}, "line 2: .* calendar"),
        ("0001-01-01\n2024-01-01\n", {"timestamps": True}, "line 1: .* years 1700 to 2199"),
        (npy(np.array([3, 2], "u1")), {"timestamps": True}, "index 1: the time goes back"),
        (npy([1, np.nan]), {}, "index 1: nan"),
        (npy([1j]), {}, "complex"),
        (npy(np.array([{}])), {}, "never loaded"),
        (npy(WAITS)[:-3], {}, "promises 24 bytes"),
        (gzipped(PLAIN.encode())[:-6], {}, "cut short"),
        (zipped(a=PLAIN, b=PLAIN), {}, "holds 2 files"),
        (zipped(**{"[Content_Types].xml": ""}), {}, "save the sheet as CSV"),
        (np.arange(9.0).tobytes(), {}, "binary"),
        ("1 " * 60_000, {}, "line 1 is over the limit"),
        (PLAIN, {"encoding": "klingon"}, "unknown encoding"),
    ],
)
def test_refusals_name_the_place_and_cause(content, options, message):
    with pytest.raises(ValueError, match=message):
        read_trace(file(content), **options)


def test_a_fault_far_below_the_opening_rows_is_found(tmp_path):
    path = tmp_path / "long.csv"
    path.write_text("a,b\n" + "1,0.5\n" * 5000 + "2,0,5\n")
    with pytest.raises(ValueError, match=r"long\.csv: line 5002"):
        read_trace(path, "b")


def test_the_size_limit_holds_after_unpacking(monkeypatch):
    monkeypatch.setattr(_traces, "MAX_TEXT_BYTES", 2**20)
    line = b"1.5" + b" " * 1020 + b"\n"
    assert read_trace(file(gzipped(line * 1024))).size == 1024
    with pytest.raises(ValueError, match="limit of 1 MiB"):
        read_trace(file(gzipped(line * 1025)))


def test_pandas_is_imported_only_to_read_a_trace():
    code = "import sys, phjax.files; print('pandas' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


def test_reading_does_not_import_jax():
    code = "import io, sys, phjax; phjax.read_trace(io.BytesIO(b'1')); print('jax' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


GNUPLOT = """
# Curve 0 of 1, 3 points
# Curve title: "Normal (x, 3, 0.5)"
# x y type
-1  0  i
 0.5  2.5  o
 1  1e-05  i

"""


@pytest.mark.parametrize(
    "content",
    [
        GNUPLOT,
        "-1,0\n0.5,2.5\n1,1e-5\n",
        "x, density\n-1, 0\n0.5, 2.5\n1, 1e-5\n",
        "x;f\n1;0,00001\n0,5;2,5\n-1;0\n",
        "density\tx\n0\t-1\n2.5\t0.5\n1e-5\t1\n",
        npy([[-1, 0], [0.5, 2.5], [1, 1e-5]]),
    ],
)
def test_density(content):
    x, density = read_density(file(content))
    assert (x.tolist(), density.tolist()) == ([-1, 0.5, 1], [0, 2.5, 1e-5])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (GNUPLOT * 2, "one curve"),
        (GNUPLOT.replace(" o", " u"), "line 6: .* undefined"),
        ("0 1\n1 -2\n", "line 2: the density -2 is negative"),
        ("0 1\n", "two rows"),
        ("x,density\n,0\n0.5,2\n1,3\n", "line 2: the cell is empty"),
        (PLAIN, "two columns"),
        ("1 2 3\n4 5 6\n", "set columns"),
    ],
)
def test_bad_density(content, message):
    with pytest.raises(ValueError, match=message):
        read_density(file(content))


PIECES = [*'0159.,;\t "#e-:/|\n\n\r\0é', "1.5", "2024-01-02", "10:00", "nan", "x", "sep=", "1,5\n"]
PACKED = [npy(WAITS), gzipped(CSV.encode()), zipped(a=CSV), lzma.compress(b"1"), CSV.encode()]


@st.composite
def damaged(draw):
    content = draw(st.sampled_from(PACKED))
    at = draw(st.integers(0, len(content)))
    return content[:at] + draw(st.binary(min_size=1, max_size=2)) + content[at + 1 :]


@settings(max_examples=400)
@given(
    st.binary() | st.lists(st.sampled_from(PIECES), max_size=30).map("".join) | damaged(),
    st.sampled_from([None, 1, 2, "x"]),
    st.booleans(),
)
def test_arbitrary_bytes_give_a_result_or_a_clear_error(content, column, timestamps):
    for read in (
        lambda: read_trace(file(content), column, timestamps=timestamps),
        lambda: read_density(file(content))[1],
    ):
        try:
            values = read()
        except ValueError as error:
            assert str(error).startswith("input: ")
        else:
            assert values.size and np.isfinite(values).all() and (values >= 0).all()


@given(
    st.lists(st.floats(0, 1e300), min_size=1, max_size=20),
    st.sampled_from([",.", ";,", ";.", "\t,", "\t.", " ."]),
)
def test_every_digit_survives_every_dialect(values, dialect):
    separator, mark = dialect
    rows = [f"{i}{separator}{value!r}".replace(".", mark) for i, value in enumerate(values)]
    text = "\n".join([f"i{separator}x", *rows])
    assert read_trace(file(text), "x", decimal=mark).tolist() == values
