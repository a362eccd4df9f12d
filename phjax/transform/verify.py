"""The check that a result has its input's law. Nothing computed is returned without it."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from phjax.models import Distribution, on_host
from phjax.models.model import remembered
from phjax.transform.blocks import BlockForm
from phjax.transform.classes import as_model
from phjax.transform.errors import ill_conditioned
from phjax.transform.source import Source, rounded

_MOMENTS = 5
_MOMENT_TOLERANCE = 5e-9
_TAIL_TOLERANCE = 1e-7  # relative, in the cdf and in the sf
DEEPEST = 1e-15  # tail probability down to which it holds

_EPS = np.finfo(float).eps

Law = TypeVar("Law", bound=Distribution)


class _Fingerprint(NamedTuple):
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
    floor = _TAIL_TOLERANCE * DEEPEST
    checks = (
        ("moment {}", np.arange(1, _MOMENTS + 1), "moments", _MOMENT_TOLERANCE, 0.0),
        ("the sf at {:.6g}", wanted.x, "sf", _TAIL_TOLERANCE, floor),
        ("the cdf at {:.6g}", wanted.x, "cdf", _TAIL_TOLERANCE, max(floor, min(blur, 1e-8))),
    )
    for what, places, field, relative, absolute in checks:
        value, target = getattr(found, field), getattr(wanted, field)
        agree = np.isclose(value, target, rtol=relative, atol=absolute)
        if not agree.all():
            at = np.argmin(agree)
            raise ill_conditioned(
                f"in float64 the result is another law: {what.format(places[at])} is "
                f"{value[at]:.12g} instead of {target[at]:.12g}"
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


def _fingerprint(source: Source, x: np.ndarray) -> _Fingerprint:
    model = source.model
    scale = source.mass / (model._start().sum() or 1)
    _, log_cdf, log_sf = model._log_values(x)
    moments = np.array([model._moment(k) for k in range(1, _MOMENTS + 1)])
    return _Fingerprint(scale * moments, x, np.exp(log_cdf), scale * np.exp(log_sf))


def verified_form(source: Source, form: BlockForm) -> BlockForm:
    """`form` with the mass of `source`, if it then has that law."""
    form = form._replace(alpha=source.with_same_mass(form.alpha))
    verified(source, lambda: as_model(form))
    return form
