"""From plain arrays to the model class that holds them."""

import numpy as np

from phjax.models import (
    Acyclic,
    HyperErlang,
    HyperExponential,
    MatrixExponential,
    Monocyclic,
    PhaseType,
)
from phjax.models._distribution import MatrixDistribution
from phjax.transform._blocks import BlockForm


def as_model(form: BlockForm) -> MatrixDistribution:
    """In the most structured class that holds it."""
    if not form.is_markovian():
        return MatrixExponential(form.alpha, form.generator())
    if form.is_erlang_mixture():
        entries = np.flatnonzero(form.alpha) if form.alpha.any() else np.zeros(1, int)
        stops = form.lasts() + 1
        blocks = np.searchsorted(stops, entries, "right")
        return erlang_mixture(form.alpha[entries], stops[blocks] - entries, form.rates[blocks])
    if form.ends.sum() > 1:
        return PhaseType(form.alpha, form.generator())
    return as_monocyclic(form) if form.feedback.any() else as_acyclic(form)


def as_acyclic(form: BlockForm) -> Acyclic:
    return Acyclic(form.alpha, np.repeat(form.rates, form.orders))


def as_monocyclic(form: BlockForm) -> Monocyclic:
    return Monocyclic(form.alpha, form.orders, form.rates, form.feedback)


def erlang_mixture(
    probs: np.ndarray, orders: np.ndarray, rates: np.ndarray
) -> HyperExponential | HyperErlang:
    return HyperErlang(probs, orders, rates) if max(orders) > 1 else HyperExponential(probs, rates)
