"""Durations, logs, stamps and other programs' files: each is read whole, or refused."""

import io
import sys
from datetime import datetime, time, timedelta

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from phjax import read_trace
from phjax.files._traces import trace_and_columns
from phjax.files._values import Options

STAMPS = {"timestamps": True}


def read(content, **options):
    data = content.encode() if isinstance(content, str) else content
    return read_trace(io.BytesIO(data), **options).tolist()


def cases(names, **table):
    return pytest.mark.parametrize(names, table.values(), ids=table)


def written(write):
    write(buffer := io.BytesIO())
    return buffer.getvalue()


@cases(
    ("cells", "seconds"),
    clock=(["00:02:30", "0:00:45.25", "100:00:00"], [150, 45.25, 360000]),
    pandas=(["0 days 20:00:00", "1 days 12:00:00.000000001"], [72000, 129600.000000001]),
    whole_days=(["3 days", "1 days"], [259200, 86400]),
    python=(["2:00:00", "1 day, 2:00:00", "2 days, 0:00:01.5"], [7200, 93600, 172801.5]),
    slurm=(["1-00:00:01", "00:00:02"], [86401, 2]),
    dotnet=(["1.00:00:01.5000000", "00:00:02"], [86401.5, 2]),
    iso=(["PT1.5H", "P1DT1M", "P0DT0H0M0.123456789S", "P2W"], [5400, 86460, 0.123456789, 1209600]),
)
def test_durations_count_in_seconds(cells, seconds):
    assert read("\n".join(cells)) == read("\n".join(["took", *cells])) == seconds
    for separator in ",;\t":
        text = pd.DataFrame({"id": 7, "took": cells}).to_csv(sep=separator, index=False)
        assert read(text, column="took") == seconds
        with pytest.raises(ValueError, match=r"1 \('id'\), 2 \('took'\), which hold '7', "):
            read(text)


@cases(
    "line",
    python="{:%Y-%m-%d %H:%M:%S},100 INFO took 12 ms, 3 tries",
    bracketed="[{:%Y-%m-%d %H:%M:%S},100] WARNING in app: #5 is 50% done",
    level_first="INFO  [main] {:%Y-%m-%d %H:%M:%S},100 Server.java:41 - up",
    bars="{:%Y-%m-%d %H:%M:%S}.100 | INFO     | app:run:12 - took 12 ms",
    access='192.0.2.1 - ann [{:%d/%b/%Y:%H:%M:%S} -1000] "GET /a,b HTTP/1.1" 200 512 "-" "X 1.0"',
    apache_error="[{:%a %b %d %H:%M:%S.%f %Y}] [core:error] [pid 35] no file",
    nginx_error="{:%Y/%m/%d %H:%M:%S} [error] 12#12: *5 open() failed",
    iis="{:%Y-%m-%d %H:%M:%S} 192.0.2.1 GET /a - 80",
    syslog="{:%b %e %H:%M:%S} host sshd[12]: Accepted 3 keys",
    journal="{:%Y-%m-%dT%H:%M:%S}+0100 host unit[1]: started",
    logfmt='time="{:%Y-%m-%dT%H:%M:%S}Z" level=info took=12',
    json='{{"level":"info","time":"{:%Y-%m-%dT%H:%M:%S}Z","took":12}}',
    squid="{:%s}.779    180 192.0.2.1 TCP_MISS/200 411 GET",
    date="{:%a %b %e %H:%M:%S UTC %Y}",
    ctime="{:%a %b %e %H:%M:%S %Y}",
    git="{:%a %b %d %H:%M:%S %Y} +0100",
    mail="{:%a, %d %b %Y %H:%M:%S} GMT",
    go="{:%Y-%m-%d %H:%M:%S}.5 +0000 UTC",
    postgres="{:%Y-%m-%d %H:%M:%S}.5+01",
    basic_iso="{:%Y%m%dT%H%M%S}Z",
    twelve_hours="{:%B %d, %Y %I:%M:%S %p}",
)
def test_the_stamps_of_common_tools(line):
    times = [datetime(2023, 12, 31, 23, 59, 50) + timedelta(seconds=s) for s in (0, 4, 15, 75)]
    assert read("\n".join(map(line.format, times)), **STAMPS) == [4, 11, 60]


LOG = "2024-03-01 10:00:00,100 INFO took 12 ms\n2024-03-01 10:00:00,350 INFO ready\n"
COMPACT = "Level,Time\nINFO,095950\nINFO,100010\n"
R_TABLE = '"wait" "who"\n"7" 2.5 "a b"\n"3" 0.5 "c"\n'


def formatted(layout, **options):
    return {"time_format": layout, **STAMPS, **options}


@cases(
    ("content", "options", "expected"),
    milliseconds=(LOG, STAMPS, [0.25]),
    log_by_number=(LOG, {"column": 1, **STAMPS}, [0.25]),
    traceback=(LOG.replace("ms\n", "ms\nTraceback (last):\n  f(2)\nKeyError: 3\n"), STAMPS, [0.25]),
    stamp_in_the_text=(LOG.replace("ready", "due 2025-01-01 00:00:00"), STAMPS, [0.25]),
    stamps_alone=("at\n2024-03-01 10:00:00,100\n2024-03-01 10:00:00,350\n", STAMPS, [0.25]),
    no_break_space=(LOG.replace(" ", "\xa0", 1), STAMPS, [0.25]),
    coloured=("\x1b[32m" + LOG.replace(" INFO", "\x1b[0m INFO"), STAMPS, [0.25]),
    colons=(LOG.replace(" INFO ", ":").replace("2024", "INFO:2024"), STAMPS, [0.25]),
    padded_fraction=("10:00:00,050\n10:00:00,300\n", STAMPS, [0.25]),
    comma_in_format=("10:00:00,5\n10:00:01,0\n", formatted("%H:%M:%S,%f"), [0.5]),
    hash_first=("ticket,took\n#1001,12.5\n#1002,7\n", {"column": "took"}, [12.5, 7]),
    aligned_gap=(
        "name     n  wait  k\nann lee  4  2.5\nbob      3  0.5   7\n",
        {"column": "wait"},
        [2.5, 0.5],
    ),
    date_and_duration=(
        "day,took\n2024-03-01,0:02:30\n2024-03-02,0:00:45\n",
        {"column": "day", **STAMPS},
        [86400],
    ),
    dated_title=(
        "Saved 2024-01-02 10:00:00\n\n2024-03-13 01:00:00 # a\n2024-03-13 01:01:07\n",
        STAMPS,
        [67],
    ),
    wide_but_not_aligned=(
        "at   n   val\n2024-03-13 10:00:00   674   50\n2024-03-13 10:01:00   3   6.5\n",
        {"column": "val"},
        [50, 6.5],
    ),
    dmesg=("[    9.500000] usb 1-1: new\n[   12.000000] eth0: up\n", STAMPS, [2.5]),
    summer_time=("2024-03-31 01:59:59 CET up\n2024-03-31 03:00:00 CEST down\n", STAMPS, [1]),
    elapsed=("0 days 23:59:59\n1 days 00:00:01\n", STAMPS, [2]),
    compact=(COMPACT, formatted("%H%M%S", column="Time"), [20]),
    compact_as_numbers=("1112\n95950\n", formatted("%H%M%S"), [35318]),
    one_minute=("100000.5\n100002\n", STAMPS, [1.5]),
    numbers_after_all=(COMPACT, formatted("%s"), [4060]),
    day_first=("id,at\n1,1/2/24 9:00\n2,2/2/24 9:00\n", formatted("%d/%m/%y %H:%M"), [86400]),
    own_log=(
        "I0301 10:00:00.5 12 a.go] x\nI0302 10:00:01.0 9 b.go] y z\n",
        formatted("I%m%d %H:%M:%S.%f"),
        [86400.5],
    ),
    own_zones=("1.3.24 9h00 +0100\n1.3.24 9h00 +0000\n", formatted("%d.%m.%y %Hh%M %z"), [3600]),
    sorted_numbers=("case,t\nA,10\nA,19\nB,14\n", {"sort": True, **STAMPS}, [4, 5]),
    sorted_dates=(
        "2024-03-02\n2024-03-01\n2024-03-04\n",
        {"sort": True, **STAMPS},
        [86400, 172800],
    ),
    sorted_array=(written(lambda f: np.save(f, [3, 1, 7])), {"sort": True, **STAMPS}, [2, 4]),
    hash_in_a_cell=(
        "id\tticket\ttook\n1\t#1001\t12.5\n2\t#1002\t7\n",
        {"column": "took"},
        [12.5, 7],
    ),
    hash_between_spaces=(
        "id ticket took\n1 #1001 12.5\n2 #1002 7\n",
        {"column": "took"},
        [12.5, 7],
    ),
    hash_in_an_address=("Flat 5 # 3,12.5\nFlat 6 # 1,7\n", {"column": 2}, [12.5, 7]),
    hash_within_quotes=('"a\n# b",1.5\n"c",2\n', {}, [1.5, 2]),
    remark=("id,took\n1,12.5 # slow\n2,7\n", {"column": "took"}, [12.5, 7]),
    r_quoted=(R_TABLE, {}, [2.5, 0.5]),
    r_with_commas=(R_TABLE.replace('" ', '",').replace("5 ", "5,"), {"column": "wait"}, [2.5, 0.5]),
    r_bare=("id wait\n1 a 2.5\n2 b 0.5\n", {"column": "wait"}, [2.5, 0.5]),
    r_one_column=('"x"\n"1" 2.5\n"2" 0.5\n', {}, [2.5, 0.5]),
    aligned=(
        "id      group  wait\n 1  under ten   2.5\n 2      adult   0.5\n",
        {"column": "wait"},
        [2.5, 0.5],
    ),
    aligned_names=(
        "name     wait time  n\nann lee  2.5        1\n         0.5        2\n",
        {"column": "wait time"},
        [2.5, 0.5],
    ),
    printed_frame=(
        pd.DataFrame({"stay": pd.to_timedelta([1, 30], "h"), "n": 3}).to_string(),
        {"column": "stay"},
        [3600, 108000],
    ),
    time_of_day_is_no_rival=("at,wait\n09:00:00,2.5\n09:00:07,0.5\n", {}, [2.5, 0.5]),
)
def test_a_file_is_read_whole(content, options, expected):
    assert read(content, **options) == expected


@pytest.mark.parametrize("rival", ["2:30", "1m30s", "12 ms", "$5", "<5", "P1M", "d12", "n/a", "#1"])
def test_ids_are_not_taken_for_a_column_that_cannot_be_read(rival):
    with pytest.raises(ValueError, match="several columns"):
        read(f"id,took\n101,{rival}\n102,{rival}\n")


@cases(
    ("content", "options", "message"),
    late_rival=("id,note\n" + "1,x\n" * 1500 + "2,3 s\n", {}, "several columns"),
    ids_beside_stamps=("1,2024-03-01T10:00\n2,2024-03-01T10:05\n", {}, "several columns"),
    date_beside_duration=(
        "n,day,took\n7,2024-03-01,0:02:30\n4,2024-03-01,0:00:45\n",
        {},
        "several",
    ),
    two_stamps=("2024-03-01T10:00 to 2024-03-01T10:05\n" * 2, STAMPS, "several columns"),
    compact_clock=(COMPACT, STAMPS, "line 2: '095950' may be a number, or .*time_format"),
    compact_date=("20240229\n20240301\n", STAMPS, "line 1: .*time_format"),
    compact_stamp=("20240301095950\n20240301100010\n", STAMPS, "line 1: .*time_format"),
    compact_array=(
        written(lambda f: np.save(f, [105950, 110010])),
        STAMPS,
        "index 0: .*time_format",
    ),
    minutes_or_hours=("took\n2:30\n0:45\n", {}, "line 2: '2:30' is not a duration"),
    months=("PT1M\nP1M\n", {}, "line 2: 'P1M' is not a duration"),
    negative=("0 days 01:00:00\n-1 days +23:00:00\n0 days 01:00:00\n", {}, "line 2: '-1 days"),
    sixty_one=("0:00:10\n0:61:00\n", {}, "line 2: '0:61:00'"),
    two_units=("1 h 30 min\n2 h 15 min\n", {"column": 1}, "line 1: 'h' may belong to '1'"),
    bare_minutes=("1 h 30\n2 h 10\n", {"column": 1}, "line 1: 'h' may belong to '1'"),
    bare_seconds=("1 min 30\n2 min 05\n", {"column": 3}, "line 1: 'min' may belong to '30'"),
    mixed_units=("2 minutes\n1 minute\n3 hours\n", {}, "line 3: the unit 'hours'"),
    multiplier=("2 k\n3 M\n", {}, "line 2: the unit 'M'"),
    thousands=("a 987 x\nb 1 234\nc 5 y\nd 6 z\n", {"column": 2}, "line 2: '234' may belong"),
    fraction=("3 1/2\n4 1/4\n", {"column": 1}, "line 1: '1/2' may belong to '3'"),
    bound=("= 3\n< 4\n", {}, "line 2: '<' may belong to '4'"),
    power=("5\n10³\n", {}, "line 2: '10³'"),
    days_and_hours=("5\n1d12\n", {}, "line 2: '1d12'"),
    cut_fraction=(
        "10:00:00,100,a\n10:00:01,350,b\n",
        {"column": 1, **STAMPS},
        "line 1: '100' may belong",
    ),
    cut_day=(
        "3/1/24 10:00:00 up\n3/2/24 11:00:00 up\n",
        {"column": 2, **STAMPS},
        "line 1: .* may belong",
    ),
    cut_clock=("2024-03-01 10.00.00\n2024-03-02 11.00.00\n", {"column": 1, **STAMPS}, "may belong"),
    day_elsewhere=(
        "10:00,a,2024-03-01\n11:00,b,2024-03-02\n",
        {"column": 1, **STAMPS},
        "may belong",
    ),
    days_and_clock=("1 d 12:00:00\n2 d 03:00:00\n", {"column": 1}, "line 1: 'd' may belong"),
    second_of_two_units=("1 h 30 min\n2 h 15 min\n", {"column": 3}, "line 1: 'h' may belong"),
    weekday=("Mon 10:00:00 up\nTue 11:00:00 up\n", STAMPS, "line 1: .* may belong"),
    first_row_out_of_line=("under ten 2.5\nadult 0.5\nchild 1\n", {}, "line 1: 'under ten 2.5'"),
    cell_left_out=("a 2.5 7 x y\nb 7 x y\nc 1.5 8 x y\n", {"column": 2}, "line 2: 'b 7 x y'"),
    comment_or_row=("A1,1.5\n#1002,2.5\nB7,3.5\n", {"column": 2}, "line 2: .* comment or a row"),
    broken_stamp=(LOG + "2024-03-01 10:0 INFO x\n" + LOG, STAMPS, "line 3: .* has no stamp"),
    leap_year=("Feb 28 10:00:00 up\nMar  1 10:00:00 up\n", STAMPS, "line 2: .* leap year"),
    two_zones=("2024-03-01 10:00 EST up\n2024-03-01 11:00 PST up\n", STAMPS, "line 2: .* zone"),
    midnight=("23:59:00\n00:01:00\n", {"sort": True, **STAMPS}, "line 2: .* midnight"),
    unsorted=("1\n3\n2\n", STAMPS, "line 3: the time goes back at '2'; set sort"),
    wrong_format=("1.3.24\n2.3.24\nnow\n", formatted("%d.%m.%y"), "line 3: 'now' does not match"),
    bad_code=("1\n2\n", formatted("%Q"), "input: time_format '%Q' cannot be used"),
    sort_alone=("1\n2\n", {"sort": True}, "set timestamps"),
    no_format=("1\n2\n", formatted("yyyy"), "time_format is 'yyyy'"),
)
def test_a_doubt_is_refused(content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


def test_matlab_files():
    def mat(**variables):
        return written(lambda file: savemat(file, variables, do_compression=True))

    assert read(mat(gaps=[[0.5], [1.5]], n=2, note="run 1")) == [0.5, 1.5]
    assert read(mat(run={"gaps": [0.5, 1.5], "ids": [1, 2]}), column="run.gaps") == [0.5, 1.5]
    assert read(mat(both=[[1, 0.5], [2, 1.5]]), column=2) == [0.5, 1.5]
    with pytest.raises(ValueError, match=r"1 \('gaps'\), 2 \('ids'\)"):
        read(mat(gaps=[0.5, 1.5], ids=[1, 2]))
    with pytest.raises(ValueError, match="save it with -v7"):
        read(b"MATLAB 7.3 MAT-file".ljust(600))
    with pytest.raises(ValueError, match="cannot be read"):
        read(mat(gaps=[0.5, 1.5])[:-9])


FRAME = pd.DataFrame(
    {
        "id": [1, 2, 3],
        "wait": [0.1, 1 / 4, 7],
        "took": pd.to_timedelta([1.5, 2, 90000], "s"),
        "text": ["0:00:01.5", "0:00:02", "25:00:00"],
        "at": pd.to_datetime(["2024-03-31 00:59:59", "2024-03-31 01:00:01", "2024-03-31 01:01:01"]),
    }
)


def test_parquet_files():
    frame = FRAME.assign(at=FRAME["at"].dt.tz_localize("UTC").dt.tz_convert("Europe/Paris"))
    data = frame.set_index("at").to_parquet()
    assert read(data, column="wait") == [0.1, 0.25, 7]
    assert read(data, column="took") == read(data, column="text") == [1.5, 2, 90000]
    assert read(data, column="at", **STAMPS) == [2, 60]
    with pytest.raises(ValueError, match="several columns"):
        read(frame[["id", "text"]].to_parquet())
    with pytest.raises(ValueError, match=r"index 1: .* missing"):
        read(pd.DataFrame({"n": pd.array([1, None], "Int64")}).to_parquet())


def test_excel_files():
    from openpyxl import Workbook

    book = Workbook()
    book.active.append(["Calls"])
    book.active.append(["wait", "took", "clock", "at"])
    for row in FRAME.itertuples():
        book.active.append([row.wait, row.took, time(0, row.id), row.at])
    data = written(book.save)
    assert read(data, column="wait") == [0.1, 0.25, 7]
    assert read(data, column="took") == [1.5, 2, 90000]
    assert read(data, column="clock") == [60, 120, 180]
    assert read(data, column="at", **STAMPS) == [2, 60]
    book.create_sheet("notes").append(["Measured in 2024"])
    assert read(written(book.save), column=1) == [0.1, 0.25, 7]
    book.create_sheet("more").append([1.5])
    with pytest.raises(ValueError, match="sheets with numbers"):
        read(written(book.save))
    with pytest.raises(ValueError, match="line 3: the cell is empty"):
        read(written(lambda file: pd.Series([1, None, 2], name="x").to_excel(file, index=False)))


def test_without_the_extra_the_message_names_it(monkeypatch):
    data = FRAME.to_parquet()
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(ImportError, match=r"\[tables\]"):
        read(data)


def test_several_columns_row_by_row():
    file = io.BytesIO(b"lower,upper,weight\n1.5,Inf,1\n# lost\n2,2,3\n")
    trace, others = trace_and_columns(file, None, ["upper", 3], Options())
    assert trace.values.tolist() == [1.5, 2] and list(trace.column.places) == [2, 4]
    assert [column.cells for column in others] == [["Inf", "2"], ["1", "3"]]
