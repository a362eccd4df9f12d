"""A method with its set-up done."""

import dataclasses
import math
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding

from phjax._arrays import Array, compiled, default_float, is_traced
from phjax._cache import cached
from phjax._errors import Refusal
from phjax._pickles import Pickled
from phjax._streams import check_key, index_words, open_stream
from phjax.methods import EVERY_METHOD, LawMethod
from phjax.methods._work import within_work_limit
from phjax.models._matrix_exponential import negative_density
from phjax.models._rules import Rule, holds
from phjax.sampling._arguments import AnyLaw, check_count, shape_of
from phjax.sampling._gradients import without_gradient
from phjax.sampling._integers import in_numpy, or_missing
from phjax.sampling._setup import set_up
from phjax.sampling._sharding import block_shape, named_sharding, on_each_device, own_block
from phjax.variates._batches import Batch

# Fewer samples than this do not repay a table that is built for one call.
_FEW = 2**12


@partial(
    jax.tree_util.register_dataclass,
    data_fields=["_plan", "_valid", "_steps"],
    meta_fields=["method", "dtype", "_widest"],
)
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Sampler(Pickled):
    """Draws from one law by one method, with the set-up done. `phjax.prepare` makes it.

    It is a pytree, so it can be passed through `jit`, and it can be pickled. It has no gradient:
    use `phjax.sample` for that.

    Attributes:
        method: The name of the method.
        dtype: The type of the samples.

    Example:
        >>> import phjax
        >>> phjax.prepare(phjax.HyperErlang([0.4, 0.6], [1, 3], [1, 2]), exact=True).method
        'simple_count'
    """

    method: str
    dtype: np.dtype
    _plan: Any
    _valid: Any  # None where the host has validated the model
    _steps: Any  # the expected work for a sample; None where it is bounded
    _widest: Any = None  # the float type that the plan needs; `dtype` if None

    @property
    def exact(self) -> bool:
        """Whether the only error is rounding. That holds for every method but "table".

        Example:
            >>> import phjax
            >>> phjax.prepare(phjax.HyperErlang([1], [3], [2]), "table").exact
            False
        """
        return EVERY_METHOD[self.method].exact

    @property
    def error(self) -> float:
        """The largest error in probability, `abs(cdf(x) - u)`, that the check of the table found.

        It includes the rounding of x, and is 0 for an exact method.

        Example:
            >>> import phjax
            >>> phjax.prepare(phjax.HyperErlang([1], [3], [2]), "table").error < 1e-6
            True
        """
        return 0.0 if self.exact else float(self._plan.errors[0])

    @property
    def tail_error(self) -> float:
        """The largest error relative to the nearer tail probability, down to a tail of 1e-15.

        It is 0 for an exact method. Except for a law on an interval, it includes the rounding of x,
        which dominates in float32.

        Example:
            >>> import phjax
            >>> phjax.prepare(phjax.HyperErlang([1], [3], [2]), "table").tail_error < 1e-4
            True
        """
        return 0.0 if self.exact else float(self._plan.errors[1])

    def sample(
        self, key: jax.Array, shape: Any = (), *, start: Any = 0, out_sharding: Any = None
    ) -> jax.Array:
        """Draw samples `start`, `start + 1`, ... of the key's stream, in row-major order.

        Args:
            key: A JAX key, typed or from `PRNGKey`. The same key gives the same samples.
            shape: The shape of the result, or a count. One device takes just under 2**31 samples.
            start: The index of the first sample in the key's stream, up to 2**63. Changing it does
                not recompile. A traced one has only the range of its integer type.
            out_sharding: A `NamedSharding`, or a `PartitionSpec` under `jax.set_mesh`, that divides
                the result evenly. Each device then computes its own block, with no communication.

        Returns:
            An array of that shape and of the sampler's `dtype`. A multivariate law adds an axis for
            its rewards.

        Raises:
            ValueError: If the call would need too much work, a draw meets a negative density, or
                the sampler computes in float64 and JAX's x64 mode has been turned off.

        Example:
            >>> import jax, phjax
            >>> sampler = phjax.prepare(phjax.HyperErlang([0.4, 0.6], [1, 3], [1, 2]), exact=True)
            >>> sampler.sample(jax.random.key(0), 1000, start=10**12).shape
            (1000,)
        """
        check_key(key)
        shape = shape_of(shape)
        sharding = named_sharding(out_sharding, shape)
        block = block_shape(shape, sharding)
        check_count(block)
        if self.dtype == np.int64 and default_float() != np.float64:
            return in_numpy(partial(self.sample, key, shape, start=start), sharding is not None)
        if np.float64 in (self.dtype, self._widest) and default_float() != np.float64:
            raise Refusal(
                "this sampler was prepared to compute in float64, but JAX's x64 mode is now off; "
                "turn it on again, or prepare the model anew"
            )
        # The checks stay out of the compiled draw, where they would slow every call down.
        valid = within_work_limit(self.method, self._steps, math.prod(block), self._valid)
        index, valid = first_index(start, valid)
        samples, lowest = _draw(
            self._plan, key, index, valid, self.method, self.dtype, shape, sharding
        )
        if lowest is not None and (is_traced(lowest) or float(lowest) < 0):
            holds([Rule(~(lowest < 0), -lowest, negative_density())])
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


@cached
def build_sampler(model: AnyLaw, method: LawMethod, dtype: np.dtype) -> Sampler:
    """For a concrete model, which is set up once."""
    plan, _, steps, _ = set_up(method.take(model), method, dtype)
    wide = any(leaf.dtype == np.float64 for leaf in jax.tree.leaves(plan))
    return Sampler(method.name, dtype, plan, None, steps, np.float64 if wide else None)


def traced_sampler(model: AnyLaw, method: LawMethod, dtype: np.dtype, count: int) -> Sampler:
    """For one call of `count` samples from a traced model."""
    way = for_count(method, count)
    return Sampler(method.name, dtype, *set_up(method.take(model), way, dtype)[:3])


def for_count(method: LawMethod, count: int) -> LawMethod:
    """With the set-up that `count` samples of a law repay."""
    return _for_few(method) if count < _FEW else method


def first_index(start: Any, valid: jax.Array | None) -> tuple[Array, jax.Array | None]:
    """`start` as two words, and `valid` narrowed by the sign of a traced one."""
    if isinstance(start, jax.core.Tracer):
        valid = holds([Rule(start >= 0, start, "start is {value}; it cannot be negative")], valid)
    return index_words(start), valid


def steps_a_sample(sampler: Sampler) -> float | None:
    """The expected work of a prepared sampler, where it has no bound."""
    return sampler._steps  # noqa: SLF001 (kept out of the public class)


@cache
def _for_few(method: LawMethod) -> LawMethod:
    setup, limits = method.setup_for_few or method.setup, method.limits_for_few or method.limits
    return dataclasses.replace(method, setup=setup, limits=limits)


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
    plan, method = without_gradient(plan, "a prepared Sampler"), EVERY_METHOD[name]
    block = block_shape(shape, sharding)
    if 0 in shape:
        return jnp.zeros(shape + method.vector(plan), dtype), None
    valid = jnp.array(True) if valid is None else valid

    def draw(plan: Any, first: Any, valid: jax.Array) -> jax.Array:
        whole = Batch(first, math.prod(shape), dtype, valid)
        samples = method.kernel(plan, own_block(whole, shape, sharding))
        return or_missing(valid, samples).reshape(block + samples.shape[1:])

    on_devices = on_each_device(draw, sharding, (False, False, False))
    samples = on_devices(plan, open_stream(key, start), valid)
    if not method.finds_negative_density:
        return samples, None
    # Devices do not communicate, so sharded samples show a negative density as NaN only.
    lowest = None if sharding else jnp.nanmin(samples, initial=0)
    return jnp.where(samples < 0, np.nan, samples), lowest
