"""Checks of the arguments that the drawing functions share."""

import math
import operator
from typing import Any

import numpy as np

from phjax._arrays import default_float
from phjax._errors import Refusal
from phjax.models import DiscretePhaseType, Distribution, MultivariatePhaseType
from phjax.sampling._integers import integer_type

# What `sample` takes.
AnyLaw = Distribution | MultivariatePhaseType

# Positions within one call are 32-bit integers, with room for a lane's overshoot.
MOST_SAMPLES = 2**31 - 2**20


def check_distribution(model: Any) -> None:
    if isinstance(model, MultivariatePhaseType):
        raise Refusal("model must be a law of one variable; take a marginal(j) of this one")
    if not isinstance(model, Distribution):
        raise Refusal(
            f"model must be a distribution such as phjax.PhaseType; got {type(model).__name__}. "
            "A process is drawn by phjax.arrivals, and a Sampler by its own .sample"
        )


def check_law(model: Any) -> None:
    if not isinstance(model, MultivariatePhaseType):
        check_distribution(model)


def whole_number(name: str, value: Any, least: int = 0) -> int:
    try:
        number = operator.index(value)
    except TypeError:
        raise Refusal(f"{name} must be a concrete integer; got {value!r}") from None
    if number < least:
        raise Refusal(f"{name} must be at least {least}; got {number}")
    return number


def shape_of(shape: Any) -> tuple[int, ...]:
    sizes = shape if isinstance(shape, tuple | list) or np.ndim(shape) else (shape,)
    return tuple(whole_number("each entry of shape", size) for size in sizes)


def check_count(shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MOST_SAMPLES:
        raise Refusal(
            f"shape {shape} is more than the {MOST_SAMPLES} samples that one call draws on one "
            "device; use phjax.chunks"
        )


def sample_type(model: AnyLaw, dtype: Any) -> np.dtype:
    return integer_type(model, dtype) if isinstance(model, DiscretePhaseType) else float_type(dtype)


def float_type(dtype: Any) -> np.dtype:
    default = default_float()
    if dtype is None or dtype is float:
        return default
    try:
        chosen = np.dtype(dtype)
    except TypeError:
        chosen = np.dtype(object)
    if chosen not in (np.float32, np.float64):
        raise Refusal(f"dtype must be float32 or float64; got {dtype!r}")
    if chosen.itemsize > default.itemsize:
        raise Refusal(
            "dtype is float64, but JAX's x64 mode is off; call "
            "jax.config.update('jax_enable_x64', True) first"
        )
    return chosen
