"""Processor seconds to read a trace, beside pandas' and Polars' readers when told its layout.

Run: python benchmarks/read_trace.py [LINES]
"""

import io
import sys
import time
from importlib.util import find_spec

import numpy as np
import pandas as pd

from phjax import read_trace


def seconds(read, data, **options):
    start = time.process_time()
    read(io.BytesIO(data), **options)
    return time.process_time() - start


def main(count):
    gaps = np.random.default_rng(0).exponential(1, count)
    times = np.datetime64("2024-01-01", "us") + (1e6 * gaps.cumsum()).astype("m8[us]")
    rows = list(
        zip(range(count), gaps.tolist(), np.datetime_as_string(times).tolist(), strict=True)
    )
    stamps = {"timestamps": True}
    cases = {
        "numbers": (lambda i, x, t: f"{x}", {}),
        "numbers beside words": (lambda i, x, t: f"ann,{x}", {}),
        "one of four columns": (lambda i, x, t: f"{i},{x},ann,7", {"column": 2}),
        "seconds since 1970": (lambda i, x, t: f"{1700000000 + i}.{t[20:]}", stamps),
        "ISO stamps": (lambda i, x, t: f"{i},{t}+01:00", {"column": 2, **stamps}),
        "date and clock": (lambda i, x, t: f"{t[:10]} {t[11:]}", stamps),
        "durations": (lambda i, x, t: f"0 days {t[11:]}", {}),
        "application log": (lambda i, x, t: f"{t[:10]} {t[11:19]},{t[20:23]} INFO n={i}", stamps),
        "access log": (
            lambda i, x, t: f'192.0.2.1 - - [{t[8:10]}/Jan/2024:{t[11:19]} +0000] "GET /{i}" 200 5',
            stamps,
        ),
        "time_format": (
            lambda i, x, t: f"{t[8:10]}/01/24_{t[11:]}",
            {"time_format": "%d/%m/%y_%H:%M:%S.%f", **stamps},
        ),
    }
    peers = {"pandas": (pd.read_csv, {"header": None, "dtype": object})}
    if find_spec("polars"):
        import polars

        peers["Polars"] = (polars.read_csv, {"has_header": False, "infer_schema": False})
    print(f"{count:,} lines; the peers only split the text into cells")
    for name, (line, options) in cases.items():
        data = "\n".join(line(*row) for row in rows).encode()
        theirs = (f"{peer} {seconds(read, data, **how):.2f}" for peer, (read, how) in peers.items())
        print(f"{name:22} phjax {seconds(read_trace, data, **options):.2f}", *theirs, sep="   ")


if __name__ == "__main__":
    main(int(float(sys.argv[1])) if sys.argv[1:] else 10**6)
