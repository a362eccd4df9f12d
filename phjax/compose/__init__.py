"""Models from models. Each result is an ordinary model, with exact atoms and exit rates."""

from phjax.compose._sums import sum

__all__ = ["sum"]
