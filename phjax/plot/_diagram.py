"""The diagram of phases. Points of the plane are complex numbers."""

from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from phjax._errors import Refusal
from phjax.models import DiscretePhaseType, MultivariatePhaseType
from phjax.models._distribution import host_chain
from phjax.models._lowering import host_form
from phjax.plot._canvas import Axes, axes_or_current, matplotlib_module
from phjax.plot._law import is_process

MAX_PHASES = 40
_MOST_LABELLED_ARROWS = 30
_RADIUS = 0.17
_MOST_REWARDS = 4
_ENTRY, _MOVE, _EXIT, _REWARD = "C2", "0.25", "C3", "C0"
_ARRIVALS = ("C0", "C1", "C4", "C5", "C6", "C9")


def phases(model: Any, *, ax: Axes | None = None) -> Axes:
    """Phases as circles, numbered from 0, with the rates between them.

    Green arrows enter with the initial probabilities, and red ones leave at the exit rates. For a
    process, the coloured arrows are moves with an arrival, in one colour for each mark. A discrete
    law shows probabilities, and a multivariate one up to four rates of reward beside each phase.
    """
    if getattr(model, "size", 0) > MAX_PHASES:
        raise Refusal(
            f"the model has {model.size} phases, and a diagram holds at most {MAX_PHASES}; "
            "show the matrix with matplotlib's imshow or spy"
        )
    if is_process(model):
        matrices = [np.asarray(matrix) for matrix in host_form(model, "plotting").matrices]
        alpha = exits = np.zeros(len(matrices[0]))
        atom = np.zeros(())
    elif isinstance(model, DiscretePhaseType):
        law = host_form(model, "plotting")
        alpha, atom, exits = map(np.asarray, (law.alpha, law.atom, law.exits))
        matrices = [np.asarray(law.P)]
    else:
        has_rewards = isinstance(model, MultivariatePhaseType)
        chain = host_form(model, "plotting").walk.chain() if has_rewards else host_chain(model)
        alpha, atom, A, exits = map(np.asarray, chain)
        matrices = [A]
    discrete = isinstance(model, DiscretePhaseType)
    if not discrete:
        matrices[0] = matrices[0] - np.diag(matrices[0].diagonal())
    linked = np.array(matrices) != 0
    on_ring = is_process(model) or discrete or np.triu(linked[0], 2).any()
    at, outward = _ring(len(alpha)) if on_ring else _rows(linked[0])
    span = max(np.ptp(at.real), 1.33 * np.ptp(at.imag)) + 1.6 + 1.2 * max(len(matrices) - 2, 0)
    pen = _Pen(axes_or_current(ax), span)

    key: dict[str, str] = {}
    labelled = linked.sum() <= _MOST_LABELLED_ARROWS
    for k, i, j in np.argwhere(linked):
        colour = _ARRIVALS[(k - 1) % len(_ARRIVALS)] if k else _MOVE
        label = _figure(matrices[k][i, j]) if labelled else ""
        if i == j:
            pen.loop(at[i], outward[i], int(linked[:k, i, i].sum()), label, colour)
            continue
        if on_ring:
            is_shared = linked[:, j, i].any() or k > 0
            bend = (0.12 + 0.17 * linked[:k, i, j].sum()) * is_shared * abs(at[j] - at[i]) ** 0.6
        else:
            bend = 0.0 if j == i + 1 else 0.22 + 0.1 * (i - j) ** 0.5
        pen.link(at[i], at[j], bend, label, colour)
    for i, (centre, out) in enumerate(zip(at, outward, strict=True)):
        pen.phase(centre, str(i))
        if isinstance(model, MultivariatePhaseType) and model.rewards.shape[1] <= _MOST_REWARDS:
            pen.note(centre + 0.95 * out, ", ".join(map(_figure, model.rewards[i])), _REWARD)
            key = {"rewards": _REWARD}
        spread = 1.2j if discrete else 0.55j  # A loop needs room between the two.
        entry, leave = (out * np.exp(spread), out * np.exp(-spread)) if on_ring else (out, -out)
        if alpha[i]:
            pen.stub(centre, entry, _figure(alpha[i]), _ENTRY, inward=True)
        if abs(exits[i]) > 1e-14 * abs(matrices[0][i]).sum():
            pen.stub(centre, leave, _figure(exits[i]), _EXIT, inward=False)

    if is_process(model):
        key = {"no arrival": _MOVE} if linked[0].any() else {}
        for k in range(1, len(matrices)):
            name = f"mark {k}" if len(matrices) > 2 else "arrival"
            key[name] = _ARRIVALS[(k - 1) % len(_ARRIVALS)]
    else:
        unit = "probability" if discrete else "rate"
        start = f"start ({atom:.3g} at zero)" if atom else "start"
        key = {start: _ENTRY, unit: _MOVE, f"exit {unit}": _EXIT} | key
    return pen.finish(key)


def _ring(size: int) -> tuple[np.ndarray, np.ndarray]:
    outward = -np.exp(-2j * np.pi * np.arange(size) / size)
    return outward * (size > 1) * max(0.8, size / 5), outward


def _rows(linked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each branch in a row of its own."""
    row = connected_components(linked, directed=False)[1]
    column = np.array([(row[:i] == row[i]).sum() for i in range(len(row))])
    return column - 1.15j * row, np.full(len(row), np.exp(2.2j))


class _Pen:
    def __init__(self, ax: Axes, span: float) -> None:
        self.ax, self.patches = ax, matplotlib_module("patches")
        self.path = matplotlib_module("path").Path
        points_a_unit = ax.bbox.width / ax.figure.dpi * 72 / span
        self.font = float(np.clip(0.18 * points_a_unit, 5, 10))

    def phase(self, centre: complex, name: str) -> None:
        self.ax.add_patch(self.patches.Circle(_xy(centre), _RADIUS, fc="0.95", ec=_MOVE, zorder=3))
        self.ax.text(*_xy(centre), name, ha="center", va="center", size=self.font, zorder=4)

    def link(self, a: complex, b: complex, bend: float, label: str, colour: str) -> None:
        left = 1j * (b - a) / abs(b - a)
        control = (a + b) / 2 + 2 * bend * left
        start, end = (p + _RADIUS * (control - p) / abs(control - p) for p in (a, b))
        self._arrow([start, control, end], colour)
        t = 0.5 if abs(b - a) < 1.7 or a.imag == b.imag else 0.3  # Long arrows cross in the middle.
        place = (1 - t) ** 2 * start + 2 * t * (1 - t) * control + t**2 * end
        self.note(place + 0.1 * left * (abs(b - a) == 1 and not bend), label, colour)

    def loop(self, centre: complex, out: complex, nested: int, label: str, colour: str) -> None:
        reach, sides = 0.75 + 0.85 * nested, [out * np.exp(0.6j), out * np.exp(-0.6j)]
        start, end = (centre + _RADIUS * side for side in sides)
        self._arrow([start, *(centre + reach * side for side in sides), end], colour)
        self.note(centre + out * np.cos(0.6) * (_RADIUS + 3 * reach) / 4, label, colour)

    def stub(self, centre: complex, out: complex, label: str, colour: str, inward: bool) -> None:
        ends = [centre + _RADIUS * out, centre + 0.42 * out]
        self._arrow(ends[:: -1 if inward else 1], colour)
        self.note(centre + 0.44 * out + 0.12 * out.real + 0.08j * out.imag, label, colour)

    def _arrow(self, points: list[complex], colour: str) -> None:
        step = {2: self.path.LINETO, 3: self.path.CURVE3, 4: self.path.CURVE4}[len(points)]
        path = self.path([_xy(p) for p in points], [self.path.MOVETO] + [step] * (len(points) - 1))
        style = {"color": colour, "linewidth": self.font / 10}
        self.ax.add_patch(
            self.patches.FancyArrowPatch(
                path=path, arrowstyle="-|>", mutation_scale=self.font, **style
            )
        )

    def note(self, place: complex, text: str, colour: str) -> None:
        if text:
            box = {"fc": self.ax.get_facecolor(), "ec": "none", "pad": 1}
            self.ax.text(
                *_xy(place), text, color=colour, ha="center", va="center", size=self.font, bbox=box
            )
            self.ax.update_datalim([_xy(place - 0.2 - 0.1j), _xy(place + 0.2 + 0.1j)])

    def finish(self, key: dict[str, str]) -> Axes:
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


def _figure(value: float) -> str:
    text = f"{value:.0f}" if 100 <= abs(value) < 1e5 else f"{value:.3g}"
    return text.replace("-", "\N{MINUS SIGN}")


def _xy(point: complex) -> tuple[float, float]:
    return point.real, point.imag
