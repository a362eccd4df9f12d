"""Blocks of samples as bytes."""

import io

import numpy as np
from scipy.io import mmwrite

_SEPARATORS = {"text": " ", "csv": ",", "tsv": "\t"}


def npy_header(shape: tuple[int, ...], dtype: np.dtype) -> bytes:
    header = {"descr": dtype.str, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(buffer := io.BytesIO(), header)
    return buffer.getvalue()


def encode(values: np.ndarray, marks: np.ndarray | None, form: str) -> bytes:
    if form == "npy":
        table = values if marks is None else np.column_stack([values, marks.astype(values.dtype)])
        return table.tobytes()
    text = _shortest_digits(values.ravel())
    if values.ndim > 1:
        letters = np.frombuffer(text, np.uint8).copy()
        ends = np.flatnonzero(letters == ord("\n")).reshape(values.shape)
        letters[ends[:, :-1]] = ord(_SEPARATORS[form])
        return letters.tobytes()
    if marks is None:
        return text
    return text.replace(b"\n", f"{_SEPARATORS[form]}%d\n".encode()) % tuple(marks.tolist())


def _shortest_digits(values: np.ndarray) -> bytes:
    """One number a line, in the fewest digits that read back as the same float.

    That is the body of a Matrix Market file, which SciPy writes six times faster than `repr`.
    """
    mmwrite(buffer := io.BytesIO(), values[:, None], symmetry="general")
    return buffer.getvalue().partition(b"\n%d 1\n" % len(values))[2]
