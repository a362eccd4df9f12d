"""How well a fitted model explains its data, by the model's own functions."""

from typing import Any

import numpy as np

import phjax
from phjax.cli._trace import Trace
from phjax.fit._arrival_process import relative_intervals
from phjax.fit._observations import columns
from phjax.plot._law import HostLaw, is_process


def log_likelihood(model: Any, data: Trace) -> tuple[float, float]:
    """The total, and the number of observations. A law's zero counts as log(atom)."""
    if is_process(model):
        # Zeros count as the fit takes them, since an Erlang branch has no density there.
        relative, mean = relative_intervals(data.times)
        gaps = np.where(data.times > 0, data.times, relative * mean)
        return float(model.logpdf(gaps, data.columns.get("marks"))), len(gaps)
    *times, weights = columns(data.times, **data.columns)
    lower, upper, entry = points = np.array(times)[:, weights > 0]
    distinct, index = np.unique(np.where(points < np.inf, points, 0), return_inverse=True)
    pdf, cdf, sf = HostLaw(model).log_values(distinct)[:, index.reshape(points.shape)]
    with np.errstate(all="ignore"):
        # The difference is taken in the tail where it keeps its digits.
        early = cdf[1] + np.log(-np.expm1(cdf[0] - cdf[1]))
        late = sf[0] + np.log(-np.expm1(sf[1] - sf[0]))
        narrow = pdf[0] + np.log(upper - lower)
    logs = np.select(
        [upper == 0, upper == lower, upper == np.inf, upper < lower * (1 + 1e-7), cdf[1] < sf[0]],
        [cdf[0], pdf[0], sf[0], narrow, early],
        late,
    )
    return float(weights[weights > 0] @ (logs - np.where(entry > 0, sf[2], 0))), weights.sum()


def free_parameters(model: Any) -> int:
    """Those that the data can tell apart. Many matrices give one law or process."""
    if is_process(model):
        marks = int(model.matrices[1:].any((1, 2)).sum())
        return min(marks * model.size**2, int((model.matrices > 0).sum()))
    stages = len(model.orders) if isinstance(model, phjax.HyperErlang) else model.size
    return 2 * stages - 1 + bool(HostLaw(model).atom_at_zero())
