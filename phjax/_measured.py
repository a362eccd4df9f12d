"""Measured times as plain numbers: durations count in seconds, and dates are refused."""

import datetime
from typing import Any

import jax
import numpy as np

from phjax._errors import Refusal

_DURATION = datetime.timedelta | np.timedelta64
_DATE = datetime.date | datetime.time | np.datetime64
# So many seconds in so many ticks. NumPy's own conversion is in integers, and overflows.
_SECONDS = {"W": (604800, 1), "D": (86400, 1), "h": (3600, 1), "m": (60, 1)} | {
    unit: (1, 1000.0**i) for i, unit in enumerate(["s", "ms", "us", "ns", "ps", "fs", "as"])
}


def in_seconds(name: str, data: Any) -> Any:
    """Durations as float64 seconds, with NaN for NaT. Any other `data` comes back as it is.

    Takes those of NumPy, pandas and `datetime`, alone or in any container that NumPy reads.
    Refuses dates, durations with no fixed length, and durations mixed with plain numbers.
    """
    if isinstance(data, jax.Array):
        return data
    try:
        array = np.asanyarray(data)
    except (TypeError, ValueError):  # traced or ragged, which is the caller's business
        return data
    if array.dtype.kind == "m" and not isinstance(data, list | tuple):
        unit, count = np.datetime_data(array.dtype)
        if unit not in _SECONDS and not np.isnat(array).all():
            raise Refusal(f"{name} is {array.dtype}, which has no fixed length in seconds")
        seconds, ticks = _SECONDS.get(unit, (1, 1))
        return array.astype(float) * np.where(np.isnat(array), np.nan, count * seconds) / ticks
    if array.dtype.kind not in "mMO":
        return data
    # In a list NumPy would lend the unit of a duration to a plain integer beside it.
    entries = list(_entries(data) if array.dtype.kind == "m" else array.flat)
    if not any(isinstance(entry, _DURATION | _DATE) for entry in entries):
        return data
    return np.reshape([_entry_in_seconds(name, entry) for entry in entries], array.shape)


def _entries(data: Any) -> list[Any]:
    if isinstance(data, list | tuple):
        return [entry for part in data for entry in _entries(part)]
    return list(np.ravel(data))


def _entry_in_seconds(name: str, entry: Any) -> float:
    # NaT and NaN differ from themselves, and pandas' NA compares as itself.
    if entry is None or (differs := entry != entry) is entry or differs:
        return np.nan
    if isinstance(entry, _DATE):
        raise Refusal(
            f"{name} holds dates or times of day, such as {entry}, but needs durations. Subtract "
            "the start from each, or take np.diff for the intervals between events"
        )
    if not isinstance(entry, _DURATION):
        raise Refusal(f"{name} mixes durations with {entry!r:.40}, which has no unit")
    # pandas keeps nanoseconds, which total_seconds drops.
    entry = entry.to_timedelta64() if hasattr(entry, "to_timedelta64") else entry
    if isinstance(entry, datetime.timedelta):
        return entry.total_seconds()
    return float(in_seconds(name, entry))
