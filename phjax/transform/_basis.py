"""Similarity transforms: the same law in another basis."""

from contextlib import suppress
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from phjax._arrays import is_traced
from phjax._errors import Refusal
from phjax.linalg._ladder import generator
from phjax.models import Distribution, MatrixExponential, PhaseType
from phjax.models._rules import PRINTED, Rule, enforce, finite, real_array
from phjax.transform._errors import ConversionError, ill_conditioned, impossible, too_large
from phjax.transform._representation import (
    MAX_SIZE,
    is_markovian,
    law_to_convert,
    representation_of,
)
from phjax.transform._verify import verified

_MAX_CONDITION = 1e13
_NOISE = 1e-13  # relative to the terms of a sum


def similarity(model: Distribution, B: ArrayLike) -> PhaseType | MatrixExponential:
    """Change the basis of a law, to the representation `alpha @ B, inv(B) @ A @ B`.

    Args:
        model: One concrete law with n phases, up to 1,024.
        B: A concrete invertible matrix of shape `(n, n)` whose rows sum to 1.

    Returns:
        A `PhaseType` if the result is Markovian up to rounding, and else a `MatrixExponential`.

    Raises:
        ValueError: If `B` has the wrong shape or row sums.
        ConversionError: If `B` is singular or has a condition number above 1e13, or the law is too
            large.

    Example:
        >>> import phjax
        >>> A = [[-1, 0.9, 0.1], [1.5, -2, 0.5], [2.5, 0, -3]]
        >>> law = phjax.PhaseType([0.7, 0.1, 0.2], A)
        >>> other = phjax.transform.similarity(law, [[1.04, 0, -0.04], [0, 1, 0], [0, 0, 1]])
        >>> [round(float(phjax.cost(each, "play").steps), 1) for each in (law, other)]
        [39.9, 36.7]
    """
    given = representation_of(law_to_convert(model, "similarity"))
    size = given.law.size
    if size > MAX_SIZE:
        raise too_large(f"{size} phases; a similarity transform takes up to {MAX_SIZE}")
    basis = _checked(B, size)
    alpha, _, A, exits = given.law.chain()
    inverse = np.linalg.inv(basis)
    factors = (alpha, basis), (inverse, A, basis), (inverse, exits)
    delta, D, leaving = (_product_without_noise(*parts) for parts in factors)
    if is_markovian(delta, D, leaving):
        # Cleaning may have taken something real, such as a rare branch.
        with suppress(ConversionError):
            build = partial(PhaseType, given.with_same_mass(delta), generator(D, leaving))
            return verified(given, build)
    delta, D, leaving = (np.linalg.multi_dot(parts) for parts in factors)
    arguments = given.with_same_mass(delta), generator(D, leaving)
    if is_markovian(delta, D, leaving):
        return verified(given, partial(PhaseType, *arguments))
    return verified(given, partial(MatrixExponential, *arguments))


def _checked(B: ArrayLike, size: int) -> np.ndarray:
    if is_traced(B):
        raise Refusal(
            "B is traced by jit, vmap or grad, but similarity needs concrete values. Under a "
            "transformation, write PhaseType(alpha @ B, jnp.linalg.solve(B, A @ B))"
        )
    basis = np.array(real_array("B", B, 2), float)
    if basis.shape != (size, size):
        raise Refusal(f"B has shape {basis.shape}; it must be {size} by {size}, as A is")
    enforce(finite("B", basis))
    sums = basis.sum(axis=1)
    transposed = np.allclose(basis.sum(axis=0), 1)
    message = "row {at} of B sums to {value}; every row must sum to 1, or the law would change"
    mend = ". The columns do: is B transposed?" if transposed else ". Divide each row by its sum"
    allowed = np.minimum(PRINTED * np.abs(basis).sum(axis=1), 1e-2)
    enforce([Rule(np.abs(sums - 1) <= allowed, sums, message, lambda: mend)])
    # Scaling a column only rescales a phase's weight, so it costs no accuracy.
    widths = np.abs(basis).max(axis=0)
    condition = np.linalg.cond(basis / np.where(widths > 0, widths, 1))
    if condition * np.finfo(float).eps >= 1 / size:
        raise impossible("B is singular; its rows must be linearly independent")
    if condition > _MAX_CONDITION:
        raise ill_conditioned(
            f"B has the condition number {condition:.3g}, and the limit is {_MAX_CONDITION:g}"
        )
    return basis / sums[:, None]


def _product_without_noise(*factors: np.ndarray) -> np.ndarray:
    product = np.linalg.multi_dot(factors)
    terms = np.linalg.multi_dot([np.abs(factor) for factor in factors])
    return np.where(np.abs(product) <= _NOISE * terms, 0.0, product)
