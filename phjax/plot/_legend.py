"""Names that stay distinct when several calls draw on one pair of axes."""

import re
import zlib
from typing import Any

import numpy as np

from phjax.plot._canvas import Axes

_GREYS = ("0.6", "tan", "thistle", "darkseagreen")


def numbered(ax: Axes, name: str) -> str:
    """`name` at first. Once it is taken, the earlier one becomes "name 1" and this "name 2"."""
    pattern = re.compile(rf"{re.escape(name)}( \d+)?(?= \(|$)")
    taken = [a for a in (*ax.lines, *ax.patches) if pattern.match(a.get_label())]
    if len(taken) == 1:
        taken[0].set_label(pattern.sub(lambda _: f"{name} 1", taken[0].get_label(), 1))
    return f"{name} {len(taken) + 1}" if taken else name


def data_style(ax: Axes, values: np.ndarray, name: str, note: str = "") -> dict[str, Any] | None:
    """How to draw these data, or None if the axes show them already."""
    identity = f"data-{zlib.crc32(values.tobytes()):x}"
    shown = [a.get_gid() for a in (*ax.lines, *ax.patches) if str(a.get_gid()).startswith("data-")]
    if identity in shown:
        return None
    colour = _GREYS[len(shown) % len(_GREYS)]
    return {"gid": identity, "label": numbered(ax, name) + note, "color": colour, "zorder": 1}
