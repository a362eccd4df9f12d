"""Circles, arrows, and labels that keep clear of both. Points of the plane are complex numbers."""

from collections.abc import Sequence
from math import comb
from typing import NamedTuple

import numpy as np

from phjax.plot._canvas import Axes, matplotlib_module

INK = "0.25"
_RADIUS = 0.17
_ALONG = (0.5, 0.4, 0.6, 0.32, 0.68, 0.25, 0.75, 0.18, 0.82)  # Places on an arrow, best first.
_LETTER, _LINE = 0.62, 0.95  # The width of a digit and the height of a line, in font sizes.
_GRID = (np.linspace(-1, 1, 9)[:, None] + 1j * np.linspace(-1, 1, 3)).ravel()


class _Label(NamedTuple):
    text: str
    colour: str
    # Each is a point to touch, the side of it to lie on, and the direction of the writing.
    places: Sequence[tuple[complex, complex, complex]]


class Pen:
    """Labels are written last, each at the first of its places that covers least."""

    def __init__(self, ax: Axes, span: float) -> None:
        self.ax, self.patches = ax, matplotlib_module("patches")
        self.path = matplotlib_module("path").Path
        points_a_unit = ax.bbox.width / ax.figure.dpi * 72 / span
        self.font = float(np.clip(0.18 * points_a_unit, 5, 10))
        self.em = self.font / points_a_unit
        self.labels: list[_Label] = []
        self.inked: list[complex] = []

    def phase(self, centre: complex, name: str) -> None:
        self.ax.add_patch(self.patches.Circle(_xy(centre), _RADIUS, fc="0.95", ec=INK, zorder=3))
        self.ax.text(*_xy(centre), name, ha="center", va="center", size=self.font, zorder=4)
        self.inked.extend(centre + _RADIUS * np.exp(2j * np.pi * np.arange(40) / 40))

    def link(self, a: complex, b: complex, bend: float, label: str, colour: str) -> None:
        control = (a + b) / 2 + 2j * bend * (b - a) / abs(b - a)
        start, end = (p + _RADIUS * (control - p) / abs(control - p) for p in (a, b))
        points = [start, control, end]
        self._arrow(points, colour)
        t = np.array(_ALONG)
        tangents = _bezier(list(np.diff(points)), t)
        ahead = tangents / abs(tangents)
        places = [
            (at, side * way, way if way.real > -1e-9 else -way)
            for side in (1j, -1j)
            for at, way in zip(_bezier(points, t), ahead, strict=True)
        ]
        at, side, way = places[0]
        places.append((at + 0.8 * _RADIUS * side, side, way))  # For a label longer than its arrow.
        self.labels.append(_Label(label, colour, places))

    def loop(self, centre: complex, out: complex, nested: int, label: str, colour: str) -> None:
        reach, sides = 0.75 + 0.85 * nested, [out * np.exp(0.6j), out * np.exp(-0.6j)]
        start, end = (centre + _RADIUS * side for side in sides)
        points = [start, *(centre + reach * side for side in sides), end]
        self._arrow(points, colour)
        self.labels.append(_Label(label, colour, [(_bezier(points, np.array([0.5]))[0], out, 1)]))

    def stub(self, centre: complex, out: complex, label: str, colour: str, inward: bool) -> None:
        ends = [centre + _RADIUS * out, centre + 0.42 * out]
        self._arrow(ends[:: -1 if inward else 1], colour)
        self.labels.append(_Label(label, colour, [(ends[1], out, 1)]))

    def beside(self, centre: complex, text: str, colour: str) -> None:
        sides = -1j * np.exp(-2j * np.pi * np.arange(12) / 12)
        places = [(centre + far * side, side, 1) for far in (_RADIUS, 0.7) for side in sides]
        self.labels.append(_Label(text, colour, places))

    def _arrow(self, points: list[complex], colour: str) -> None:
        step = {2: self.path.LINETO, 3: self.path.CURVE3, 4: self.path.CURVE4}[len(points)]
        path = self.path([_xy(p) for p in points], [self.path.MOVETO] + [step] * (len(points) - 1))
        style = {"color": colour, "linewidth": self.font / 10}
        self.ax.add_patch(
            self.patches.FancyArrowPatch(
                path=path, arrowstyle="-|>", mutation_scale=self.font, **style
            )
        )
        count = 2 + int(abs(np.diff(points)).sum() / self.em * 4)
        self.inked.extend(_bezier(points, np.linspace(0, 1, count)))

    def _write(self, label: _Label) -> None:
        half = self.em * complex(_LETTER * len(label.text), _LINE) / 2
        at, side, way = np.array(label.places).T
        across = side / way
        reach = half.real * abs(across.real) + half.imag * abs(across.imag)
        centres = at + side * (reach + 0.3 * self.em)
        ink = (np.array(self.inked) - centres[:, None]) / way[:, None]
        margin = 0.15 * self.em
        covered = (abs(ink.real) < half.real + margin) & (abs(ink.imag) < half.imag + margin)
        best = np.argmin(covered.sum(1))
        self.ax.text(
            *_xy(centres[best]),
            label.text,
            color=label.colour,
            ha="center",
            va="center_baseline",
            size=self.font,
            rotation=np.angle(way[best], deg=True),
            rotation_mode="anchor",
        )
        area = centres[best] + way[best] * (half.real * _GRID.real + 1j * half.imag * _GRID.imag)
        self.inked.extend(np.repeat(area, 4))  # Text on text is worse than text on a line.
        self.ax.update_datalim([_xy(point) for point in area])

    def finish(self, key: dict[str, str]) -> Axes:
        for label in sorted(self.labels, key=lambda label: len(label.places)):
            if label.text:
                self._write(label)
        line = matplotlib_module("lines").Line2D
        handles = [line([], [], color=colour, label=name) for name, colour in key.items()]
        self.ax.legend(
            handles=handles,
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            ncols=4,
            frameon=False,
            fontsize="small",
        )
        self.ax.update_datalim([(-0.8, -0.8), (0.8, 0.8)])
        self.ax.set_aspect("equal")
        self.ax.autoscale_view()
        self.ax.set_axis_off()
        return self.ax


def _bezier(points: list[complex], t: np.ndarray) -> np.ndarray:
    n = len(points) - 1
    return np.sum([comb(n, k) * t**k * (1 - t) ** (n - k) * p for k, p in enumerate(points)], 0)


def _xy(point: complex) -> tuple[float, float]:
    return point.real, point.imag
