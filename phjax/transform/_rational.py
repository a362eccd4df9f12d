"""A law's Laplace transform as a numerator over its poles, with redundant phases cancelled."""

import functools
import math
from collections import Counter
from collections.abc import Iterator
from decimal import Decimal
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy.cluster import hierarchy
from scipy.sparse import csgraph

from phjax.transform import _polynomials as poly
from phjax.transform._errors import ill_conditioned, too_large
from phjax.transform._polynomials import ONE, ZERO, Pole

_MAX_PHASES = 128
_MAX_DIGITS = 2000  # of working precision

# What counts as equal or as zero. Rounding in the input hides structure (it splits a repeated
# eigenvalue, and leaves a cancelled one a weight of 1e-16), so the first transform looks through
# it. Where that loses something real, such as a rare branch, the second takes the input literally.
_THROUGH_ROUNDING, _LITERAL = Decimal("1e-12"), Decimal("1e-30")
_EXACT = Decimal("1e-40")


class Rational(NamedTuple):
    """numerator / product of the poles' factors: the transform of the part above zero."""

    numerator: np.ndarray
    poles: tuple[Pole, ...]  # slowest first, repeated by multiplicity
    digits: int  # the precision in which to work with it
    tolerance: Decimal  # below this, a relative weight or distance counts as zero


def laplace_transforms(
    alpha: np.ndarray, A: np.ndarray, exits: np.ndarray | None
) -> Iterator[Rational]:
    """The transform at each tolerance. `exits` is None unless the representation is Markovian."""
    if len(alpha) > _MAX_PHASES:
        raise too_large(
            f"{len(alpha)} phases; a conversion through eigenvalues takes up to {_MAX_PHASES}"
        )
    key = alpha.tobytes(), A.tobytes(), None if exits is None else exits.tobytes()
    for tolerance in (_THROUGH_ROUNDING, _LITERAL):
        yield _simplified(key, tolerance)


_Key = tuple[bytes, bytes, bytes | None]  # alpha, A and exits


# Cached because choosing a sampler tries several conversions of one model.
@functools.lru_cache(maxsize=16)
def _simplified(key: _Key, tolerance: Decimal) -> Rational:
    numerator, poles, digits, _ = _factorised(key)
    with poly.precision(digits):
        numerator, poles = _cancel(numerator, _merge(poles, tolerance), tolerance)
    if not poles or poles[0].decay <= 0:
        raise ill_conditioned("the slowest eigenvalue cannot be told from zero")
    return Rational(numerator, poles, digits, tolerance)


@functools.lru_cache(maxsize=8)
def _factorised(key: _Key) -> Rational:
    alpha = np.frombuffer(key[0])
    A = np.frombuffer(key[1]).reshape(len(alpha), -1)
    estimates = np.linalg.eigvals(A)
    fastest = np.abs(estimates).max()
    # Float64 does not resolve an eigenvalue below this.
    estimates = np.where(np.abs(estimates) < 1e-17 * fastest, -1e-17 * fastest, estimates)
    decades = np.log10(fastest / np.abs(estimates))
    digits = 70 + 2 * len(alpha) + math.ceil(decades.sum())
    if digits > _MAX_DIGITS:
        raise ill_conditioned(
            f"{len(alpha)} phases this stiff need {digits} digits of precision, and the limit is "
            f"{_MAX_DIGITS}"
        )
    # The reduction is backward stable, so it needs fewer digits than the polynomials do.
    with poly.precision(min(digits, 56 + len(alpha) // 2 + 2 * math.ceil(decades.max()))) as work:
        system = _hessenberg(_bordered(alpha, A, key[2]), work.prec)
    with poly.precision(digits):
        numerator, denominator = _transfer_function(system)
        numerator, denominator = numerator / denominator[0], denominator / denominator[0]
        poles = []
        for rate, copies in sorted(Counter(_rates_outside_cycles(A)).items()):
            pole = Pole(+Decimal.from_float(rate))
            for _ in range(_multiplicity(denominator, pole.decay, copies)):
                poles.append(pole)
                denominator = poly.divide(denominator, pole.factor())[0]
                estimates = np.delete(estimates, np.argmin(np.abs(estimates + rate)))
        poles += poly.find_poles(denominator, estimates)
    return Rational(numerator, tuple(poles), digits, ZERO)


def _bordered(alpha: np.ndarray, A: np.ndarray, exits: bytes | None) -> np.ndarray:
    """[[0, alpha], [exits, A]], with rows of [exits, A] that sum to zero in working precision."""
    system = poly.decimals(np.block([[np.zeros(1), alpha], [np.zeros((len(A), 1)), A]]))
    if exits is None:
        system[1:, 0] = -system[1:].sum(axis=1)
        return system
    system[1:, 0] = poly.decimals(np.frombuffer(exits))
    for phase, row in enumerate(system[1:], 1):
        diagonal, row[phase] = row[phase], ZERO
        row *= -diagonal / row.sum()
        row[phase] = diagonal
    return system


def _hessenberg(system: np.ndarray, digits: int) -> np.ndarray:
    """Gaussian similarity steps. Directions that the exit vector never reaches are cut off."""
    negligible = np.abs(system[1:, 1:]).max().scaleb(10 - digits)
    for k in range(len(system) - 1):
        pivot = k + 1 + int(np.argmax(np.abs(system[k + 1 :, k])))
        if k and abs(system[pivot, k]) <= negligible:
            return system[: k + 1, : k + 1]
        system[[k + 1, pivot]] = system[[pivot, k + 1]]
        system[:, [k + 1, pivot]] = system[:, [pivot, k + 1]]
        rows = k + 2 + np.flatnonzero(system[k + 2 :, k])
        if rows.size:
            multipliers = system[rows, k] / system[k + 1, k]
            system[rows, k + 1 :] -= np.outer(multipliers, system[k + 1, k + 1 :])
            system[rows, k] = ZERO
            system[:, k + 1] += system[:, rows] @ multipliers
    return system


def _transfer_function(system: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Numerator and denominator, from the characteristic polynomials of the trailing blocks."""
    size = len(system)
    trailing = {size: np.array([ONE])}
    for k in range(size - 1, -1, -1):
        along_row, subdiagonal = np.full(size - k, ZERO), ONE
        for j in range(k, size):
            if j > k:
                subdiagonal *= system[j, j - 1]
            if system[k, j]:
                along_row[: size - j] += trailing[j + 1] * (system[k, j] * subdiagonal)
        trailing[k] = np.array([ZERO, *trailing[k + 1]]) - np.array([*along_row, ZERO])
    return along_row[:-1], trailing[1]


def _rates_outside_cycles(A: np.ndarray) -> list[float]:
    """These are eigenvalues exactly, which spares the search for a root of high multiplicity."""
    _, labels = csgraph.connected_components(A != 0, connection="strong")
    return list(-np.diag(A)[np.bincount(labels)[labels] == 1])


def _multiplicity(polynomial: np.ndarray, rate: Decimal, most: int) -> int:
    sizes = [abs(c) for c in poly.taylor(polynomial, rate, min(most + 1, len(polynomial)))]
    vanishing = (m for m in range(1, len(sizes)) if max(sizes[:m]) < _EXACT * sizes[m])
    return max(vanishing, default=0)


def _merge(poles: tuple[Pole, ...], tolerance: Decimal) -> tuple[Pole, ...]:
    """Replace each cluster that is one repeated pole, within the tolerance, by that pole."""
    if len(poles) == 1:
        return poles
    places = np.log([pole.rate() for pole in poles])
    distances = np.abs(places[:, None] - places)[np.triu_indices(len(poles), 1)]
    pending = [hierarchy.to_tree(hierarchy.linkage(distances))]
    merged: list[Pole] = []
    while pending:
        node = pending.pop()
        cluster = [poles[index] for index in node.pre_order()]
        repeated = _as_repeated(cluster, tolerance)
        if repeated or node.is_leaf():
            merged += repeated or cluster
        else:
            pending += [node.left, node.right]
    return tuple(sorted(merged))


def _as_repeated(cluster: list[Pole], tolerance: Decimal) -> list[Pole] | None:
    count, degree = len(cluster), sum(pole.degree for pole in cluster)
    options = [[Pole(sum((p.decay * p.degree for p in cluster), ZERO) / degree)] * degree]
    if degree == 2 * count:
        options.append([Pole(*np.sum(np.array(cluster), axis=0) / count)] * count)
    for option in options:
        # The last coefficient is cheap to compare, and rules out nearly every cluster.
        last = [math.prod(pole.factor()[-1] for pole in poles) for poles in (cluster, option)]
        if abs(last[0] - last[1]) <= tolerance * last[1]:
            wanted = poly.denominator(option)
            if all(np.abs(poly.denominator(cluster) - wanted) <= wanted * tolerance):
                return option
    return None


def _cancel(
    numerator: np.ndarray, poles: tuple[Pole, ...], tolerance: Decimal
) -> tuple[np.ndarray, tuple[Pole, ...]]:
    """Drop the partial fractions of negligible weight, highest power first."""
    negligible = tolerance * abs(numerator[0])
    denominator, kept = poly.denominator(poles), []
    for pole, copies in Counter(poles).items():
        rest = poly.divide(denominator, poly.denominator([pole] * copies))[0]
        while copies:
            if not _nearly_vanishes(numerator, pole, tolerance.sqrt()):
                break
            term, left = poly.peel(numerator, pole, rest)
            if abs(term[0]) + abs(term[-1]) * pole.frequency > negligible:
                break
            numerator, denominator = left, poly.divide(denominator, pole.factor())[0]
            copies -= 1
        kept += [pole] * copies
    return numerator, tuple(kept)


def _nearly_vanishes(numerator: np.ndarray, pole: Pole, tolerance: Decimal) -> bool:
    """A fast phase after several slow ones has a tiny weight too, but no zero cancels it."""
    modulus = pole.decay + pole.frequency
    remainder = poly.divide(numerator, pole.factor())[1]
    value, terms = (polyval(modulus, np.abs(part)) for part in (remainder, numerator))
    return bool(value <= tolerance * terms)
