"""Moments and the stop-loss transform of any law, as integrals of its tails.

The support is cut into panels at its quantiles. Each gets the tanh-sinh rule, whose nodes crowd
towards both ends, and so follow a tail that fades into a gap or rises from a pole.
"""

from typing import TYPE_CHECKING

import numpy as np
from scipy.special import expit

from phjax._arrays import Array, Points, Scalar, abs, map_chunks, namespace, stop_gradient

if TYPE_CHECKING:
    from phjax.models._form import Law

_PANELS = 96
_MOST_PANELS = 1024
_TOLERANCE = 1e-7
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


@np.errstate(all="ignore")
def refined(law: "Law", edges: Array) -> Array:
    """On the host: with the panels split that hide a narrow peak between their nodes."""
    left, right = edges[:-1], edges[1:]
    while len(left):
        x, weights = _nodes(left, right)
        _, cdf, sf = law.values(x)
        tails = np.minimum(cdf.value(), sf.value())
        # Every other node gives a rule with about half the digits.
        terms = weights * tails
        error = abs(terms[:, ::2].sum(-1) - terms[:, 1::2].sum(-1))
        rounding = 64 * np.finfo(float).eps * abs(x).max(-1) * tails.max(-1)
        rough = error > _TOLERANCE * terms.sum(-1) + rounding + np.finfo(float).tiny
        worst = np.argsort(-error * rough)[: min(rough.sum(), (_MOST_PANELS - len(edges)) // 3)]
        cuts = np.linspace(left[worst], right[worst], 5)
        edges, left, right = np.append(edges, cuts[1:-1]), cuts[:-1].ravel(), cuts[1:].ravel()
    return np.sort(edges)


def moment_about(law: "Law", edges: Array, centre: Scalar, k: int) -> Array:
    """E[(X - centre)**k]: by parts, from the sf above the centre and the cdf below it."""
    xp = namespace(law)
    middle = xp.clip(stop_gradient(centre), edges[0], edges[-1])
    edges = xp.sort(xp.append(edges, middle))
    x, weights = _nodes(edges[:-1], edges[1:])
    pdf, cdf, sf = law.values(x)
    tails = xp.where((edges[:-1] < middle)[:, None], -cdf.value(), sf.value())
    powers = (x - centre) ** (k - 1)
    first, last = _slivers(law, pdf.value() * powers)
    return (middle - centre) ** k + k * ((weights * tails * powers).sum() + last - first)


def area_above(law: "Law", edges: Array, d: Points) -> Points:
    """The integral of the sf from each d within the support."""
    xp = namespace(law, d)

    def area(left: Array, right: Array) -> Array:
        x, weights = _nodes(left, right)
        return (weights * law.values(x).sf.value()).sum(-1)

    x, weights = _nodes(edges[:-1], edges[1:])
    pdf, _, sf = law.values(x)
    first, last = _slivers(law, pdf.value())
    beyond = xp.append((weights * sf.value()).sum(-1)[::-1].cumsum()[::-1], 0) + last
    # A d is often on the first edge, where `clip` and `maximum` would each halve its gradient.
    early = d < edges[0]
    inside = xp.where(early, edges[0], xp.where(d > edges[-1], edges[-1], d))
    after = xp.minimum(xp.searchsorted(edges, inside, side="right"), len(edges) - 1)
    before = xp.where(early, inside - d - first, 0)
    return before + map_chunks(area, 2**10, inside, edges[after]) + beyond[after]


def _slivers(law: "Law", density: Array) -> Array:
    """The integral of the smaller tail between each end of the support and the edge there.

    It is zero. But the ends move with the parameters and the edges do not, so second derivatives
    need it. `density` is given at all nodes, times what else is integrated.
    """
    xp = namespace(density)
    ends, density = xp.stack(law.support()), stop_gradient(density.ravel()[np.array([0, -1])])
    ends, density = (xp.where(xp.isfinite(part), part, 0) for part in (ends, density))
    return density * (ends - stop_gradient(ends)) ** 2 / 2


def _nodes(left: Array, right: Array) -> tuple[Array, Array]:
    xp, width = namespace(left, right), (right - left)[..., None]
    nodes, weights = (xp.asarray(part, left.dtype) for part in (_NODES, _WEIGHTS))
    x, right = left[..., None] + width * nodes, right[..., None]
    return xp.where(x > right, right, x), width * weights
