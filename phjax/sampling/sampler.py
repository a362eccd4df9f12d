"""A method with its set-up done."""

import dataclasses
import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding

from phjax.arrays import Array, constant, default_float, is_traced
from phjax.methods import METHODS, Method
from phjax.methods.method import MOST_STEPS_A_CALL, MOST_STEPS_A_SAMPLE
from phjax.models import Distribution, on_host
from phjax.models.matrix_exponential import NEGATIVE_DENSITY
from phjax.models.model import remembered, settle, validate
from phjax.models.pointwise import fits
from phjax.models.rules import Rule, all_hold, enforce, holds
from phjax.sampling.arguments import check_count, shape_of
from phjax.sampling.sharding import block_shape, named_sharding, on_each_device, own_block
from phjax.streams import check_key, index_words, open_stream
from phjax.variates.batches import Batch

# Fewer samples than this do not repay a table that is built for one call.
_FEW = 2**12
_ALTERNATIVE = (
    "Leave out the method, or use phjax.prepare(model): their time does not depend on the steps"
)


@partial(
    jax.tree_util.register_dataclass,
    data_fields=["_plan", "_valid", "_steps"],
    meta_fields=["method", "dtype", "_widest"],
)
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Sampler:
    """Draws from one law by one method. `phjax.prepare` makes it.

    It is a pytree, so it can be passed through `jit`. It has no gradient: use `phjax.sample`.
    """

    method: str
    dtype: np.dtype
    _plan: Any
    _valid: Any  # None where the host has validated the model
    _steps: Any  # the expected work for a sample; None where it is bounded
    _widest: Any = None  # the float type that the plan needs; `dtype` if None

    @property
    def exact(self) -> bool:
        """Whether the only error is rounding."""
        return METHODS[self.method].exact

    @property
    def error(self) -> float:
        """The largest |cdf(x) - u| found when the table was checked; 0 for an exact method."""
        return 0.0 if self.exact else float(self._plan.errors[0])

    @property
    def tail_error(self) -> float:
        """The same, relative to the nearer tail probability, down to a tail of 1e-15."""
        return 0.0 if self.exact else float(self._plan.errors[1])

    def sample(
        self, key: jax.Array, shape: Any = (), *, start: Any = 0, out_sharding: Any = None
    ) -> jax.Array:
        """Samples `start`, `start + 1`, ... of the key's stream, in row-major order."""
        check_key(key)
        shape = shape_of(shape)
        sharding = named_sharding(out_sharding, shape)
        block = block_shape(shape, sharding)
        check_count(block)
        if np.float64 in (self.dtype, self._widest) and default_float() != np.float64:
            raise ValueError(
                "this sampler was prepared to compute in float64, but JAX's x64 mode is now off; "
                "turn it on again, or prepare the model anew"
            )
        # The checks stay out of the compiled draw, where they would slow every call down.
        rules = [] if self._steps is None else [self._work_rule(math.prod(block))]
        if is_traced(start):
            rules.append(Rule(start >= 0, start, "start is {value}; it cannot be negative"))
        index, valid = index_words(start), holds(rules, self._valid)
        samples, lowest = _draw(self, key, index, valid, shape, sharding)
        if lowest is not None:
            lowest = lowest if is_traced(lowest) else np.asarray(lowest)
            holds([Rule(~(lowest < 0), -lowest, NEGATIVE_DENSITY)])
        return samples

    def _work_rule(self, count: int) -> Rule:
        total = self._steps * float(count)
        return Rule(
            total <= MOST_STEPS_A_CALL,
            total,
            f"method {self.method!r} would take about {{value}} steps for {count} samples, and "
            f"the limit of one call is {MOST_STEPS_A_CALL:g}. {_ALTERNATIVE}",
        )

    def __repr__(self) -> str:
        if self.exact or not isinstance(self._plan.errors, jax.Array) or is_traced(self):
            return f"Sampler(method={self.method!r}, exact={self.exact}, dtype={self.dtype})"
        return (
            f"Sampler(method={self.method!r}, error={self.error:.1e}, "
            f"tail_error={self.tail_error:.1e}, dtype={self.dtype})"
        )


def host_form(model: Distribution, method: Method) -> Any:
    """What `method` draws from, in NumPy float64."""
    form = method.take(model)
    return on_host(form) if isinstance(form, Distribution) else form


def build_sampler(model: Distribution, method: Method, dtype: np.dtype) -> Sampler:
    """For a concrete model, which is set up once."""

    def build() -> Sampler:
        validate(model, dtype)
        host = host_form(model, method)
        with np.errstate(all="ignore"):
            enforce(_limits(host, method, dtype))
            steps = float(method.work(host)[0]) if method.work else None
        # Under a caller's `jit` the set-up still runs now, and not at each of its calls.
        with jax.core.eval_context():
            if method.on_host or not fits(host, default_float()):
                fitted = partial(method.setup, host, dtype)
                plan = jax.device_put(remembered(model, ("plan", method.name, dtype), fitted))
            else:
                plan = _setup(method.take(model), method, dtype)
        wide = any(leaf.dtype == np.float64 for leaf in jax.tree.leaves(plan))
        return Sampler(method.name, dtype, plan, None, steps, np.float64 if wide else None)

    return remembered(model, (method.name, dtype, default_float()), build)


def traced_sampler(model: Distribution, method: Method, dtype: np.dtype, count: int) -> Sampler:
    """For one call of `count` samples from a traced model."""
    form = constant(method.take(model))
    return Sampler(method.name, dtype, *_traced_setup(form, method, dtype, count < _FEW))


def _limits(model: Any, method: Method, dtype: np.dtype) -> Iterator[Rule]:
    yield from method.limits(model, dtype)
    if method.work:
        longest = method.work(model)[1]
        yield Rule(
            longest <= MOST_STEPS_A_SAMPLE,
            longest,
            f"method {method.name!r} can take about {{value}} steps for one sample, and the limit "
            f"is {MOST_STEPS_A_SAMPLE:g}. {_ALTERNATIVE}",
        )


@partial(jax.jit, static_argnums=(1, 2))
def _setup(model: Distribution, method: Method, dtype: np.dtype) -> Any:
    # In JAX and not on the host, so that tracing changes no threshold by a rounding.
    return method.setup(settle(model, True)[0], dtype)


@partial(jax.jit, static_argnums=(1, 2, 3))
def _traced_setup(model: Distribution, method: Method, dtype: np.dtype, few: bool) -> Any:
    model, valid = settle(model, False)
    valid &= all_hold(_limits(model, method, dtype))
    plan = method.setup(model, dtype)
    return (
        method.for_few(plan) if few else plan,
        valid,
        method.work(model)[0] if method.work else None,
    )


@partial(jax.jit, static_argnums=(4, 5))
def _draw(
    sampler: Sampler,
    key: jax.Array,
    start: Array,
    valid: jax.Array | None,
    shape: tuple[int, ...],
    sharding: NamedSharding | None,
) -> tuple[jax.Array, jax.Array | None]:
    """The samples and, for a method that looks for a negative density, the least of them."""
    sampler = without_gradient(sampler, "a prepared Sampler")
    block = block_shape(shape, sharding)
    if 0 in shape:
        return jnp.zeros(shape, sampler.dtype), None
    valid = jnp.array(True) if valid is None else valid

    def draw(plan: Any, first: Any, valid: jax.Array) -> jax.Array:
        whole = Batch(first, math.prod(shape), sampler.dtype, valid, (1, *block)[-1])
        samples = METHODS[sampler.method].kernel(plan, own_block(whole, shape, sharding))
        return jnp.where(valid, samples, np.nan).reshape(block)

    on_devices = on_each_device(draw, sharding, (False, False, False))
    samples = on_devices(sampler._plan, open_stream(key, start), valid)
    if not METHODS[sampler.method].finds_negative_density:
        return samples, None
    # Devices do not communicate, so sharded samples show a negative density as NaN only.
    lowest = None if sharding else jnp.nanmin(samples, initial=0)
    return jnp.where(samples < 0, np.nan, samples), lowest


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def without_gradient(tree: Any, what: str) -> Any:
    """`tree` itself; differentiating through it is an error, where zero would mislead."""
    return tree


@without_gradient.defjvp
def _refuse_gradient(what: str, primals: Any, tangents: Any) -> Any:
    raise ValueError(
        f"{what} has no gradient. phjax.sample(key, model) has one in the parameters of a "
        "distribution; to treat the draws as constants, use jax.lax.stop_gradient on the inputs"
    )
