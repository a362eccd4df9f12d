"""The check that a result has its input's law. Nothing computed is returned without it."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from phjax._cache import cached
from phjax.models._distribution import MatrixDistribution
from phjax.models._lowering import host_form
from phjax.transform._blocks import BlockForm
from phjax.transform._classes import as_model
from phjax.transform._errors import ill_conditioned
from phjax.transform._representation import (
    Representation,
    representation_of,
    rounded,
)

_MOMENTS = 5
_MOMENT_TOLERANCE = 5e-9
_TAIL_TOLERANCE = 1e-7  # relative, in the cdf and in the sf
DEEPEST = 1e-15  # tail probability down to which it holds

_EPS = np.finfo(float).eps

Model = TypeVar("Model", bound=MatrixDistribution)


class _Fingerprint(NamedTuple):
    moments: np.ndarray
    x: np.ndarray
    cdf: np.ndarray
    sf: np.ndarray


def verified(given: Representation, build: Callable[[], Model]) -> Model:
    """`build()`, if that is a valid model with the law of `given`."""
    result = rounded(build)
    law, wanted = host_form(result), _own_fingerprint(given)
    found = _fingerprint(representation_of(law), wanted.x)
    # Near zero a signed sum, or an atom, is known only to the rounding of its terms.
    blur = 64 * _EPS * (given.law.cancellation() + law.cancellation() + (given.atom > 0))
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


@cached
@np.errstate(all="ignore")
def _own_fingerprint(given: Representation) -> _Fingerprint:
    """At quantiles through the body and both tails, and on a geometric grid between them."""
    law, mass = given.law, given.mass
    if not mass:
        return _fingerprint(given, np.ones(1))
    tail = np.concatenate([np.geomspace(DEEPEST, 0.03, 28), np.linspace(0.05, 0.5, 10)])
    lower, upper = np.append(tail, 1 - tail), np.append(1 - tail, tail)
    x = law.quantile(given.atom + mass * lower, mass * upper)
    x = x[np.isfinite(x) & (x > 0)]
    if not x.size:
        raise ill_conditioned("the model's own quantiles cannot be found in float64")
    return _fingerprint(given, np.union1d(x, np.geomspace(x.min(), x.max(), 64)))


@np.errstate(all="ignore")
def _fingerprint(given: Representation, x: np.ndarray) -> _Fingerprint:
    law = given.law
    scale = given.mass / (float(law.start().sum()) or 1)
    _, log_cdf, log_sf = np.array(law.log_values(x))
    moments = np.array([law.moment(k) for k in range(1, _MOMENTS + 1)])
    return _Fingerprint(scale * moments, x, np.exp(log_cdf), scale * np.exp(log_sf))


def verified_form(given: Representation, form: BlockForm) -> BlockForm:
    """`form` with the mass of `given`, if it then has that law."""
    form = form._replace(alpha=given.with_same_mass(form.alpha))
    verified(given, lambda: as_model(form))
    return form
