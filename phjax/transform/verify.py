"""The check that a result has its input's law. Nothing computed is returned without it."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from phjax.models import (
    Acyclic,
    Distribution,
    HyperErlang,
    HyperExponential,
    MatrixExponential,
    Monocyclic,
    PhaseType,
    on_host,
)
from phjax.models.model import remembered
from phjax.transform.blocks import BlockForm
from phjax.transform.errors import ill_conditioned
from phjax.transform.source import Source, rounded

MOMENTS = 5
MOMENT_TOLERANCE = 5e-9
TAIL_TOLERANCE = 1e-7  # relative, in the cdf and in the sf
DEEPEST = 1e-15  # tail probability down to which it holds

_EPS = np.finfo(float).eps

Law = TypeVar("Law", bound=Distribution)


class Fingerprint(NamedTuple):
    moments: np.ndarray
    x: np.ndarray
    cdf: np.ndarray
    sf: np.ndarray


def verified(source: Source, build: Callable[[], Law]) -> Law:
    """`build()`, if that is a valid model with the law of `source`."""
    result = rounded(build)
    model, host = source.model, on_host(result)
    with np.errstate(all="ignore"):
        wanted = remembered(model, "fingerprint", lambda: _fingerprint(source, _points(source)))
        found = _fingerprint(Source(host, "verification"), wanted.x)
    # Near zero a signed sum, or an atom, is known only to the rounding of its terms.
    blur = 64 * _EPS * (model._cancellation() + host._cancellation() + (source.atom > 0))
    floor = TAIL_TOLERANCE * DEEPEST
    checks = (
        ("moment {}", np.arange(1, MOMENTS + 1), 0, MOMENT_TOLERANCE, 0.0),
        ("the sf at {:.6g}", wanted.x, 3, TAIL_TOLERANCE, floor),
        ("the cdf at {:.6g}", wanted.x, 2, TAIL_TOLERANCE, max(floor, min(blur, 1e-8))),
    )
    for what, places, field, relative, absolute in checks:
        agree = np.isclose(found[field], wanted[field], rtol=relative, atol=absolute)
        if not agree.all():
            at = np.argmin(agree)
            raise ill_conditioned(
                f"in float64 the result is another law: {what.format(places[at])} is "
                f"{found[field][at]:.12g} instead of {wanted[field][at]:.12g}"
            )
    return result


def _points(source: Source) -> np.ndarray:
    """Quantiles through the body and both tails, and a geometric grid for the gaps between them."""
    model, mass = source.model, source.mass
    if not mass:
        return np.ones(1)
    tail = np.concatenate([np.geomspace(DEEPEST, 0.03, 28), np.linspace(0.05, 0.5, 10)])
    lower, upper = np.append(tail, 1 - tail), np.append(1 - tail, tail)
    x = model._quantile(source.atom + mass * lower, mass * upper)
    x = x[np.isfinite(x) & (x > 0)]
    if not x.size:
        raise ill_conditioned("the model's own quantiles cannot be found in float64")
    return np.union1d(x, np.geomspace(x.min(), x.max(), 64))


def _fingerprint(source: Source, x: np.ndarray) -> Fingerprint:
    model = source.model
    scale = source.mass / (model._start().sum() or 1)
    _, log_cdf, log_sf = model._log_values(x)
    moments = np.array([model._moment(k) for k in range(1, MOMENTS + 1)])
    return Fingerprint(scale * moments, x, np.exp(log_cdf), scale * np.exp(log_sf))


def verified_form(source: Source, form: BlockForm) -> BlockForm:
    form = form._replace(alpha=source.with_same_mass(form.alpha))
    verified(source, lambda: as_model(form))
    return form


def as_model(form: BlockForm) -> Distribution:
    """In the most structured class that holds it."""
    if not form.is_markovian():
        return MatrixExponential(form.alpha, form.generator())
    if form.ends.all() and not form.feedback.any():
        entries = np.flatnonzero(form.alpha) if form.alpha.any() else np.zeros(1, int)
        stops = np.cumsum(form.orders)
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
