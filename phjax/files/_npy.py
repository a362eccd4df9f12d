"""NumPy's .npy format, read without trusting its header."""

import io
import math
import warnings
from tokenize import TokenError

import numpy as np


def read_npy(data: bytes) -> np.ndarray:
    """Unlike `np.load`, this compares the header with the content before it allocates."""
    file, npy = io.BytesIO(data), np.lib.format
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            is_old = npy.read_magic(file) == (1, 0)
            header = npy.read_array_header_1_0 if is_old else npy.read_array_header_2_0
            shape, fortran, dtype = header(file)
    except (ValueError, TypeError, SyntaxError, TokenError) as error:
        raise ValueError(f"the .npy header is damaged ({error})") from None
    if dtype.hasobject:
        raise ValueError("the array holds Python objects, which are never loaded; save floats")
    promised, present = math.prod(shape) * dtype.itemsize, len(data) - file.tell()
    if promised != present:
        raise ValueError(f"the header promises {promised:,} bytes of data, but {present:,} follow")
    array = np.frombuffer(data, dtype, offset=file.tell())
    return array.reshape(shape, order="F" if fortran else "C")
