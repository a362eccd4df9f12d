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

from phjax._pickles import Pickled
from phjax.arrays import Array, compiled, constant, default_float, is_traced
from phjax.methods import METHODS, Method
from phjax.methods.work import one_draw_rule, within_work_limit
from phjax.models import Distribution, on_host
from phjax.models.matrix_exponential import NEGATIVE_DENSITY
from phjax.models.model import remembered, settle, validate
from phjax.models.rules import Rule, all_hold, enforce, holds
from phjax.sampling.arguments import check_count, shape_of
from phjax.sampling.gradients import without_gradient
from phjax.sampling.sharding import block_shape, named_sharding, on_each_device, own_block
from phjax.streams import check_key, index_words, open_stream
from phjax.variates.batches import Batch

# Fewer samples than this do not repay a table that is built for one call.
_FEW = 2**12
# The documented context does the same, but makes a set-up under `jit` twice as slow.
_untraced = getattr(jax.core, "eval_context", jax.ensure_compile_time_eval)


@partial(
    jax.tree_util.register_dataclass,
    data_fields=["_plan", "_valid", "_steps"],
    meta_fields=["method", "dtype", "_widest"],
)
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Sampler(Pickled):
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
        valid = within_work_limit(self.method, self._steps, math.prod(block), self._valid)
        if isinstance(start, jax.core.Tracer):
            rule = Rule(start >= 0, start, "start is {value}; it cannot be negative")
            valid = holds([rule], valid)
        index = index_words(start)
        samples, lowest = _draw(
            self._plan, key, index, valid, self.method, self.dtype, shape, sharding
        )
        if lowest is not None and (is_traced(lowest) or float(lowest) < 0):
            holds([Rule(~(lowest < 0), -lowest, NEGATIVE_DENSITY)])
        return samples

    def _fields(self) -> dict[str, Any]:
        return {
            field.name.lstrip("_"): vars(self)[field.name] for field in dataclasses.fields(self)
        }

    def _restore(self, **fields: Any) -> None:
        names = ("method", "dtype", "plan", "valid", "steps", "widest")
        Sampler.__init__(self, *(fields[name] for name in names))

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
        with _untraced():
            if method.on_host or method.prefers_host(host):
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
        yield one_draw_rule(method.name, method.work(model)[1])


@compiled(1, 2)
def _setup(model: Distribution, method: Method, dtype: np.dtype) -> Any:
    # In JAX and not on the host, so that tracing changes no threshold by a rounding.
    return method.setup(settle(model, True)[0], dtype)


@compiled(1, 2, 3)
def _traced_setup(model: Distribution, method: Method, dtype: np.dtype, few: bool) -> Any:
    model, valid = settle(model, False)
    valid &= all_hold(_limits(model, method, dtype))
    setup = (few and method.setup_for_few) or method.setup
    return setup(model, dtype), valid, method.work(model)[0] if method.work else None


@compiled(4, 5, 6, 7)
def _draw(
    plan: Any,
    key: jax.Array,
    start: Array,
    valid: jax.Array | None,
    name: str,
    dtype: np.dtype,
    shape: tuple[int, ...],
    sharding: NamedSharding | None,
) -> tuple[jax.Array, jax.Array | None]:
    """The samples and, for a method that looks for a negative density, the least of them."""
    plan, method = without_gradient(plan, "a prepared Sampler"), METHODS[name]
    block = block_shape(shape, sharding)
    if 0 in shape:
        return jnp.zeros(shape, dtype), None
    valid = jnp.array(True) if valid is None else valid

    def draw(plan: Any, first: Any, valid: jax.Array) -> jax.Array:
        whole = Batch(first, math.prod(shape), dtype, valid)
        samples = method.kernel(plan, own_block(whole, shape, sharding))
        return jnp.where(valid, samples, np.nan).reshape(block)

    on_devices = on_each_device(draw, sharding, (False, False, False))
    samples = on_devices(plan, open_stream(key, start), valid)
    if not method.finds_negative_density:
        return samples, None
    # Devices do not communicate, so sharded samples show a negative density as NaN only.
    lowest = None if sharding else jnp.nanmin(samples, initial=0)
    return jnp.where(samples < 0, np.nan, samples), lowest
