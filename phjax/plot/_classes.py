"""The scale and the classes of a histogram, chosen so that no peak hides inside one class."""

import numpy as np

from phjax.plot._law import WIDE, HostCounts, HostLaw

_PARTS = 4  # A class is judged by this many equal parts of it.
_VISIBLE = 0.25  # Of the tallest class: how far a part may rise above its own class.
_LEAST_MASS = 0.003
_MOST_HALVINGS = 8
_STANDARD_ERRORS = 4
_LEAST_DISTINCT = 8  # In a part. With fewer, its height comes from the rounding of the data.
_TOWERING = 4  # A first peak this far above all else would flatten the rest of a linear picture.


def needs_log(law: HostLaw, ordered: np.ndarray | None) -> bool:
    """Whether the law or the sorted data span several time scales, or begin with a spike."""
    if law.is_wide():
        return True
    if not law.may_be_wide() or isinstance(law, HostCounts):
        return False
    if ordered is not None and ordered[0] >= 0 and ordered[-1] > 0:
        quartile, far = np.quantile(ordered[ordered > 0], [0.25, 0.995])
        if far > WIDE * quartile:
            return True
    edges = classes(law, ordered, 80, log=False)
    first = edges[1:] <= edges[-1] / 16
    masses = [np.diff(law.cdf(edges))]
    if ordered is not None:
        masses.append(law.histogram(ordered, edges))
    heights = np.array(masses) / np.diff(edges)
    return first.any() and any(h[first].max() > _TOWERING * h[~first].max() for h in heights)


def classes(law: HostLaw, ordered: np.ndarray | None, bins: int, log: bool) -> np.ndarray:
    """The edges of `bins` even classes, halved wherever the law or the sorted data have a peak."""
    edges = law.edges(bins, log, trim=True)
    if isinstance(law, HostCounts):
        return edges
    first, last = edges[[0, -1]]
    if ordered is not None and (log or law.atom_at_zero()):
        ordered = ordered[ordered > 0] if log else ordered[ordered != 0]
    if ordered is not None and ordered.size:  # Data may lie where a poor model has no mass.
        low, high = np.quantile(ordered, [0.005, 0.995 if log else 0.95], method="nearest")
        first, last = min(first, low), max(last, high)
    forth, back = (np.log, np.exp) if log else (np.asarray, np.asarray)
    cuts = np.linspace(forth(first), forth(last), bins + 1)
    if ordered is not None and not log and (step := _rounding(ordered)) > (cuts[1] - cuts[0]) / 8:
        # Classes that hold now one rounded value and now two would look like a comb.
        width = step * np.ceil((cuts[1] - cuts[0]) / step)
        start = ordered[0] - step * (np.floor((ordered[0] - first) / step + 1e-6) + 0.5)
        return np.arange(start, last + width, width)
    if np.isinf(law.pdf([first, last])).any() or law.has_inner_atoms():
        return back(cuts)  # No class is fine enough for these.
    width, tallest = cuts[1] - cuts[0], np.diff(law.cdf(back(cuts))).max()
    for _ in range(_MOST_HALVINGS):
        parts = back(np.linspace(cuts[:-1], cuts[1:], _PARTS + 1))
        masses = np.diff(law.cdf(parts.ravel()).reshape(parts.shape), axis=0)
        visible = _VISIBLE * tallest * np.diff(cuts) / width / _PARTS
        halve = _is_uneven(masses, visible)
        if ordered is not None and ordered.size:
            halve |= _data_are_uneven(ordered, parts, visible)
        if not halve.any():
            break
        cuts = np.union1d(cuts, (cuts[:-1] + np.diff(cuts) / 2)[halve])
    return back(cuts)


def _rounding(ordered: np.ndarray) -> float:
    """The step of the grid that the data were rounded to, or 0."""
    gaps = np.diff(np.unique(ordered))
    if not _LEAST_DISTINCT <= gaps.size < ordered.size / 2:
        return 0.0
    steps = gaps / gaps.min()
    on_grid = np.allclose(steps, steps.round(), rtol=1e-3)
    return float(gaps.sum() / steps.round().sum()) if on_grid else 0.0


def _is_uneven(masses: np.ndarray, visible: np.ndarray) -> np.ndarray:
    mean = masses.mean(0)
    excess = masses.max(0) - mean
    return (excess > np.maximum(visible, 0.15 * mean)) & (masses.sum(0) > _LEAST_MASS)


def _data_are_uneven(ordered: np.ndarray, parts: np.ndarray, visible: np.ndarray) -> np.ndarray:
    counts = np.diff(ordered.searchsorted(parts), axis=0)
    distinct = np.diff(np.unique(ordered).searchsorted(parts), axis=0).max(0)
    noise = _STANDARD_ERRORS * np.sqrt(counts.mean(0)) / ordered.size
    uneven = _is_uneven(counts / ordered.size, np.maximum(visible, noise))
    return uneven & (distinct >= _LEAST_DISTINCT)
