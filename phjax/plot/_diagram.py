"""The diagram of phases. Points of the plane are complex numbers."""

from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from phjax._errors import Refusal
from phjax.models import DiscretePhaseType, MultivariatePhaseType
from phjax.models._distribution import host_chain
from phjax.models._lowering import host_form
from phjax.plot._canvas import Axes, axes_or_current
from phjax.plot._law import is_process
from phjax.plot._pen import INK, Pen

MAX_PHASES = 40
_MOST_LABELLED_ARROWS = 30
_MOST_REWARDS = 4
_ENTRY, _MOVE, _EXIT, _REWARD = "C2", INK, "C3", "C0"
_ARRIVALS = ("C0", "C1", "C4", "C5", "C6", "C9")


def phases(model: Any, *, ax: Axes | None = None) -> Axes:
    """Draw a model's phases as circles, numbered from 0, with the rates between them.

    Green arrows enter with the initial probabilities, and red ones leave at the exit rates. For a
    process, the coloured arrows are moves with an arrival, in one colour for each mark. A discrete
    law shows probabilities, and a multivariate one up to four rates of reward beside each phase.
    The entries of a matrix-exponential law or a rational process are drawn alike, though they may
    be negative and are then no rates. With over 30 arrows between phases, these have no labels.

    Args:
        model: One law with phases, or a process.
        ax: The matplotlib axes to draw on. By default the current ones.

    Returns:
        The axes.

    Raises:
        ValueError: If the model has no phases, or more than 40.

    Example:
        >>> import phjax
        >>> from matplotlib.figure import Figure
        >>> ax = phjax.plot.phases(phjax.HyperErlang([1], [2], [7]), ax=Figure().subplots())
        >>> sorted(text.get_text() for text in ax.texts)
        ['0', '1', '1', '7', '7']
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
    labelled = linked.sum() <= _MOST_LABELLED_ARROWS
    on_ring = is_process(model) or discrete or np.triu(linked[0], 2).any()
    at, outward = _ring(len(alpha), linked.sum() * labelled) if on_ring else _rows(linked[0])
    span = max(np.ptp(at.real), 1.33 * np.ptp(at.imag)) + 1.6 + 1.2 * max(len(matrices) - 2, 0)
    pen = Pen(axes_or_current(ax), span)

    key: dict[str, str] = {}
    for k, i, j in np.argwhere(linked):
        colour = _ARRIVALS[(k - 1) % len(_ARRIVALS)] if k else _MOVE
        label = _figure(matrices[k][i, j]) if labelled else ""
        if i == j:
            pen.loop(at[i], outward[i], int(linked[:k, i, i].sum()), label, colour)
            continue
        if on_ring:
            is_shared = linked[:, j, i].any() or k > 0
            bend = (0.09 + 0.17 * linked[:k, i, j].sum()) * is_shared * abs(at[j] - at[i]) ** 0.6
        else:
            bend = 0.0 if j == i + 1 else 0.22 + 0.1 * (i - j) ** 0.5
        pen.link(at[i], at[j], bend, label, colour)
    for i, (centre, out) in enumerate(zip(at, outward, strict=True)):
        pen.phase(centre, str(i))
        if isinstance(model, MultivariatePhaseType) and model.rewards.shape[1] <= _MOST_REWARDS:
            pen.beside(centre, ", ".join(map(_figure, model.rewards[i])), _REWARD)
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


def _ring(size: int, labels: int) -> tuple[np.ndarray, np.ndarray]:
    outward = -np.exp(-2j * np.pi * np.arange(size) / size)
    return outward * (size > 1) * max(0.8, size / 5, labels / 9), outward


def _rows(linked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each branch in a row of its own."""
    row = connected_components(linked, directed=False)[1]
    column = np.array([(row[:i] == row[i]).sum() for i in range(len(row))])
    return column - 1.15j * row, np.full(len(row), np.exp(2.2j))


def _figure(value: float) -> str:
    text = f"{value:.0f}" if 100 <= abs(value) < 1e5 else f"{value:.3g}"
    return text.replace("-", "\N{MINUS SIGN}")
