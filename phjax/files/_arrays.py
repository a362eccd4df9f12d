"""Files that are not text: .npy, MATLAB's .mat, Parquet and .xlsx."""

import io
import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from phjax._errors import Refusal
from phjax.files._source import MIB, NPY_MAGIC
from phjax.files._values import Column, Options


@contextmanager
def _reading(kind: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except ImportError as error:
        raise ImportError(f'{kind} needs the extra "tables": pip install ".[tables]"') from error
    except Exception as error:  # Each library has errors of its own for a damaged file.
        raise Refusal(f"this {kind} file cannot be read: {error}") from None


def _holds_digits(cells: np.ndarray, after: str = "") -> bool:
    found = map(re.compile(rf"{after}\d").search, map(str, cells.flat))
    return cells.dtype.kind not in "OUS" or any(found)


def sheet_as_text(data: bytes) -> str:
    with _reading(".xlsx"):
        book = pd.read_excel(io.BytesIO(data), None, header=None, dtype=object, na_filter=False)
    start = r"^\W*P?T?"  # A sheet of notes has its digits within sentences.
    filled = [name for name, sheet in book.items() if _holds_digits(sheet.to_numpy(object), start)]
    if len(filled) != 1:
        raise Refusal(f"the sheets with numbers are {filled}; keep one, or export it as CSV")
    cells = book[filled[0]].map(lambda cell: " ".join(str(cell).split()))
    return cells.to_csv(sep="\t", header=False, index=False, lineterminator="\n")


def _npy(data: bytes, most: int) -> dict[str, Any]:
    """Unlike `np.load`, this compares the header with the content before it allocates."""
    file, npy = io.BytesIO(data), np.lib.format
    is_old = npy.read_magic(file) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_old else npy.read_array_header_2_0
    shape, fortran, dtype = read_header(file)
    if dtype.hasobject:
        raise Refusal("the array holds Python objects, which are never loaded; save floats")
    promised, present = math.prod(shape) * dtype.itemsize, len(data) - file.tell()
    if promised != present:
        raise Refusal(f"the header promises {promised:,} bytes of data, but {present:,} follow")
    array = np.ndarray(shape, dtype, data, file.tell(), order="F" if fortran else "C")
    return {name: array[name].ravel() for name in dtype.names} if dtype.names else {"": array}


def _mat(data: bytes, most: int) -> dict[str, Any]:
    from scipy.io import loadmat, whosmat

    if data.startswith(b"MATLAB 7.3"):
        raise Refusal("it is of version 7.3; save it with -v7")
    if sum(8 * math.prod(shape) for _, shape, _ in whosmat(io.BytesIO(data))) > most:
        raise Refusal(f"it is over the limit of {most // MIB} MiB; use a part of the data")
    variables = pd.json_normalize(loadmat(io.BytesIO(data), simplify_cells=True)).iloc[0]
    named = {name: np.asarray(v) for name, v in variables.items() if not name.startswith("__")}
    return {name: v for name, v in named.items() if v.ndim or v.dtype == object} or named


def _parquet(data: bytes, most: int) -> dict[str, Any]:
    from pyarrow.parquet import ParquetFile

    file = ParquetFile(io.BytesIO(data))
    if 8 * file.metadata.num_rows * file.metadata.num_columns > most:
        raise Refusal(f"it is over the limit of {most // MIB} MiB; use a part of the data")
    frame = file.read().to_pandas()
    has_labels = any(frame.index.names) or frame.index.dtype.kind in "mM"
    columns = (frame.reset_index() if has_labels else frame).items()
    plain = {str(k): v.dt.tz_convert(None) if hasattr(v.dtype, "tz") else v for k, v in columns}
    return {k: v if np.asarray(v).dtype != object else v.map(str) for k, v in plain.items()}


FORMATS = {NPY_MAGIC: (".npy", _npy), b"MATLAB ": (".mat", _mat), b"PAR1": ("Parquet", _parquet)}


class Arrays:
    """Named arrays as a table. A matrix gives a column for each of its own."""

    def __init__(self, data: bytes, magic: bytes, most: int, options: Options) -> None:
        if options.skip:
            raise Refusal("skip counts lines of text; slice the array instead")
        with _reading(FORMATS[magic][0]):
            arrays = {name: np.asarray(v) for name, v in FORMATS[magic][1](data, most).items()}
        self._options, self._columns, names = options, list[np.ndarray](), []
        for name, array in arrays.items():
            if array.ndim > 2 or (array.ndim == 2 and len(array) > 1 and array.shape[1] > 1000):
                raise Refusal(f"the array has shape {array.shape}; save it with one value a row")
            if array.size:
                parts = array.reshape(1, -1) if array.ndim < 2 or len(array) == 1 else array.T
                self._columns += list(parts)
                names += [name] * len(parts)
        if not names:
            raise Refusal("there is no data: the array is empty")
        self._names, self.headers = names, [names] if any(names) else []
        self.example = [str(column[0]) for column in self._columns]

    def candidates(self) -> list[int]:
        ignored = "b" if self._options.timestamps else "bM"
        kept = (j for j, cells in enumerate(self._columns) if cells.dtype.kind not in ignored)
        return [j for j in kept if _holds_digits(self._columns[j])] or [0]

    def column(self, j: int) -> Column:
        found: Any = self._columns[j]
        if found.dtype.kind in "iuf" and self._options.time_format:
            found = [str(number).removesuffix(".0") for number in found]
        elif found.dtype.kind in "OU":
            found = list(map(str, found))
        return Column(found, range(len(found)), f"column {j + 1}", self._names[j])
