"""Ids for the parameters of tests. Workers must agree on them, so none holds a time or address."""

import re
from functools import partial
from numbers import Number

import numpy as np

LONGEST = 40
_CONTAINERS = {
    b"\x1f\x8b": "gzip",
    b"PK": "zip",
    b"BZh": "bzip2",
    b"\xfd7zXZ": "xz",
    b"\x93NUMPY": "npy",
    b"MATLAB": "mat",
    b"PAR1": "parquet",
}


def readable(value):
    """One short line of ASCII. pytest numbers the ids that come out equal."""
    line = re.sub(r"\s+", " ", _describe(value).replace("\n", "/")).strip()
    return re.sub(r"[^ -~]", "?", line)[:LONGEST] or "empty"


def _describe(value):
    match value:
        case str() | Number() | np.dtype() | None:
            return str(value)
        case bytes():
            # The header of an archive may hold the time of day.
            kinds = (kind for start, kind in _CONTAINERS.items() if value.startswith(start))
            return next(kinds, "bytes")
        case dict():
            return ",".join(f"{name}={_describe(part)}" for name, part in value.items())
        case list() | tuple():
            return f"({','.join(map(_describe, value[:LONGEST]))})"
        case np.ndarray():
            return "array" + "x".join(map(str, value.shape))
        case partial():
            return _describe(value.func)
    name = getattr(value, "__name__", type(value).__name__)
    return ".".join(value.__code__.co_names) or "lambda" if name == "<lambda>" else name
