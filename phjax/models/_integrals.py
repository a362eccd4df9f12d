"""Moments and the stop-loss transform of any law, as integrals of its tails.

The support is cut into panels at its quantiles. Each gets the tanh-sinh rule, whose nodes crowd
towards both ends, and so follow a tail that fades into a gap or rises from a pole.
"""

from typing import TYPE_CHECKING

import numpy as np
from scipy.special import expit

from phjax._arrays import Array, Points, Scalar, map_chunks, namespace, stop_gradient

if TYPE_CHECKING:
    from phjax.models._form import Law

_PANELS = 96
_STEP = 1 / 8
_LOGITS = np.pi * np.sinh(np.arange(-25, 26) * _STEP)
_NODES = expit(_LOGITS)
_WEIGHTS = _NODES * expit(-_LOGITS) * np.hypot(np.pi, _LOGITS) * _STEP


def quantile_edges(law: "Law", like: Array) -> Array:
    """Ever further apart in the logit of the cdf, until the tails are near underflow."""
    xp, depth = namespace(law), -0.9 * np.log(np.finfo(like.dtype).tiny)
    logits = np.sinh(np.linspace(-1, 1, _PANELS + 1) * np.arcsinh(depth))
    tails = (xp.asarray(expit(sign * logits), like.dtype) for sign in (1, -1))
    law = stop_gradient(law)
    # Tails that are too deep to invert are too faint to count.
    edges = law.quantile(*tails)
    return xp.sort(xp.where(xp.isnan(edges), edges[_PANELS // 2], edges))


def moment_about(law: "Law", edges: Array, centre: Scalar, k: int) -> Array:
    """E[(X - centre)**k]: by parts, from the sf above the centre and the cdf below it."""
    xp = namespace(law)
    middle = xp.clip(stop_gradient(centre), edges[0], edges[-1])
    edges = xp.sort(xp.append(edges, middle))
    x, weights = _nodes(edges[:-1], edges[1:])
    _, cdf, sf = law.values(x)
    tails = xp.where((edges[:-1] < middle)[:, None], -cdf.value(), sf.value())
    return (middle - centre) ** k + k * (weights * tails * (x - centre) ** (k - 1)).sum()


def area_above(law: "Law", edges: Array, d: Points) -> Points:
    """The integral of the sf from each d within the support."""
    xp = namespace(law, d)

    def area(left: Array, right: Array) -> Array:
        x, weights = _nodes(left, right)
        return (weights * law.values(x).sf.value()).sum(-1)

    beyond = xp.append(area(edges[:-1], edges[1:])[::-1].cumsum()[::-1], 0)
    inside = xp.clip(d, edges[0], edges[-1])
    after = xp.minimum(xp.searchsorted(edges, inside, side="right"), len(edges) - 1)
    return map_chunks(area, 2**10, inside, edges[after]) + beyond[after] + xp.maximum(inside - d, 0)


def _nodes(left: Array, right: Array) -> tuple[Array, Array]:
    xp, width = namespace(left, right), (right - left)[..., None]
    nodes, weights = (xp.asarray(part, left.dtype) for part in (_NODES, _WEIGHTS))
    return xp.minimum(left[..., None] + width * nodes, right[..., None]), width * weights
