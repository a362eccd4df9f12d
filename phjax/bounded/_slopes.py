"""Gradients of long elementwise formulas that compile quickly."""

from collections.abc import Callable
from functools import partial, wraps
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from phjax._arrays import Array, namespace, with_usual_promotion


def elementwise(function: Callable[..., Array]) -> Callable[..., Array]:
    """`function` of arrays that broadcast, with each slope taken in forward mode.

    Reverse mode then keeps one array for each argument. Otherwise it keeps one for each term of a
    series, and XLA compiles a kernel to make it and another to sum it.
    """
    differentiable = jax.custom_jvp(function)

    @partial(differentiable.defjvp, symbolic_zeros=True)
    @with_usual_promotion
    def by_slopes(arguments: Any, changes: Any) -> tuple[Array, Array]:
        def along(i: int, moved: Array) -> Array:
            return function(*arguments[:i], moved, *arguments[i + 1 :])

        terms = []
        for i, (argument, change) in enumerate(zip(arguments, changes, strict=True)):
            if not isinstance(change, SymbolicZero):
                value, slope = jax.jvp(partial(along, i), (argument,), (jnp.ones_like(argument),))
                terms.append(slope * change)
        return value, sum(terms[1:], terms[0])

    @wraps(function)
    def on_host_or_in_jax(*arguments: Array) -> Array:
        return (function if namespace(arguments) is np else differentiable)(*arguments)

    return on_host_or_in_jax
