"""The one place that imports matplotlib."""

from importlib import import_module
from typing import Any

Axes = Any


def matplotlib_module(name: str) -> Any:
    try:
        return import_module(f"matplotlib.{name}")
    except ImportError as error:
        raise ImportError(
            'pictures need matplotlib: run `pip install ".[plot]"` in the phjax source folder, '
            "or `pip install matplotlib`"
        ) from error


def axes_or_current(ax: Axes | None) -> Axes:
    return matplotlib_module("pyplot").gca() if ax is None else ax
