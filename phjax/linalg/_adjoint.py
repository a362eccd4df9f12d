"""Functions of laws at points that bring their own reverse derivative, and see all of a `vmap`.

`jax.custom_vjp` would rule out forward mode, and `custom_vmap` reverse mode, so this is a
primitive. It gives the derivative of a kernel's value, or of its adjoint, along any number of
directions. Derivatives are symmetric in their directions, so each transpose is one of those too,
and JAX only ever runs the kernel's loops forwards.

Every `vmap` folds its axis into the laws or into the points. The kernel is traced at lowering, and
picks its method from the final shapes.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from phjax._arrays import Array, with_usual_promotion

Arrays = Sequence[Array]


class Kernel(Protocol):
    """Hashable. Its inputs are the arrays of a law, each (laws, ...), and then those of the points,
    each (laws, points, ...). Its results are (laws, points). All have one float type."""

    @property
    def counts(self) -> tuple[int, int, int]:
        """How many arrays a law has, how many the points have, and how many results there are."""

    def value(self, inputs: Arrays, results: Arrays) -> Arrays:
        """Under a derivative, `results` has what it gave before, perhaps by another method."""

    def adjoint(self, inputs: Arrays, results: Arrays, weights: Arrays) -> Arrays:
        """The gradient in each input of the sum of `weights` times the results."""


def run(kernel: Kernel, law: Arrays, points: Arrays) -> Arrays:
    """For one law, and points along the first axis."""
    inputs = _varying_alike([jnp.asarray(array)[None] for array in (*law, *points)])
    return [result[0] for result in _Call(inputs, [], [], []).bind(kernel)]


def for_each_law(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function` of one law, along the first axis. A CPU gives each its own trip counts."""
    if len(jax.tree.leaves(arguments)[0]) == 1:
        return jax.tree.map(lambda x: x[None], function(*jax.tree.map(lambda x: x[0], arguments)))
    in_turn = partial(lax.map, lambda one: function(*one))
    return lax.platform_dependent(arguments, cpu=in_turn, default=lambda x: jax.vmap(function)(*x))


def _varying_alike(arrays: list[jax.Array]) -> list[jax.Array]:
    """Under `shard_map`, so that the gradient in a shared law is summed over the devices."""
    own = [jax.typeof(array).manual_axis_type.varying for array in arrays]
    missing = [tuple(frozenset().union(*own) - axes) for axes in own]
    pairs = zip(arrays, missing, strict=True)
    return [lax.pcast(array, axes, to="varying") if axes else array for array, axes in pairs]


class _Call(NamedTuple):
    """The operands of the primitive. With `weights` it gives the adjoint, and else the value."""

    inputs: list[Any]
    results: list[Any]
    weights: list[Any]
    directions: list[list[Any]]

    def bind(self, kernel: Kernel) -> list[Any]:
        operands, tree = jax.tree.flatten(self)
        return _primitive.bind(*operands, kernel=kernel, tree=tree)

    def linear(self) -> list[list[Any]]:
        """The groups of operands that the call is linear in. The first may be empty."""
        return [self.weights, *self.directions]

    def with_linear(self, groups: list[list[Any]]) -> "_Call":
        return self._replace(weights=groups[0], directions=groups[1:])


@with_usual_promotion
def _compute(*operands: Array, kernel: Kernel, tree: Any) -> list[Array]:
    inputs, results, weights, directions = tree.unflatten(operands)

    def along(directions: list[Any], *at: Array) -> list[Array]:
        if directions:
            return jax.jvp(partial(along, directions[1:]), at, tuple(directions[0]))[1]
        return list(kernel.adjoint(at, results, weights) if weights else kernel.value(at, results))

    if inputs[kernel.counts[0]].size == 0:
        nothing: list[Array] = [jnp.zeros(inputs[-1].shape[:2], inputs[-1].dtype)] * kernel.counts[
            2
        ]
        return [jnp.zeros_like(x) for x in inputs] if weights else nothing
    return along(directions, *inputs)


def _lower(context: Any, *operands: Any, **parameters: Any) -> Any:
    # Within the kernel no type says how it is spread over devices, so its loops need not either.
    plain = [jax.core.ShapedArray(given.shape, given.dtype) for given in context.avals_in]
    return mlir.lower_fun(_compute)(context.replace(avals_in=plain), *operands, **parameters)


def _types(*operands: Any, kernel: Kernel, tree: Any) -> list[Any]:
    call = tree.unflatten(operand.update(weak_type=False) for operand in operands)
    if call.weights:
        return call.inputs
    points = call.inputs[-1]
    sharding = points.sharding.update(spec=jax.P(*points.sharding.spec[:2]))
    return [points.update(shape=points.shape[:2], sharding=sharding)] * kernel.counts[2]


def _jvp(primals: Any, tangents: Any, *, kernel: Kernel, tree: Any) -> Any:
    call, change = tree.unflatten(primals), tree.unflatten(tangents)
    found, groups = call.bind(kernel), call.linear()
    call = call._replace(results=call.results or found)
    terms = []
    # The change of the inputs is one more direction, and that of a linear group takes its place.
    for at, group in enumerate([*change.linear(), change.inputs]):
        if not all(isinstance(tangent, ad.Zero) for tangent in group):
            filled = [ad.instantiate_zeros(tangent) for tangent in group]
            terms.append(call.with_linear([*groups[:at], filled, *groups[at + 1 :]]).bind(kernel))
    if not terms:
        return found, [ad.Zero(jax.typeof(x)) for x in found]
    return found, [sum(parts[1:], parts[0]) for parts in zip(*terms, strict=True)]


def _transpose(cotangents: Any, *operands: Any, kernel: Kernel, tree: Any) -> list[Any]:
    call, given = tree.unflatten(operands), [ad.instantiate_zeros(x) for x in cotangents]
    groups = call.linear()
    at = next(at for at, group in enumerate(groups) if any(map(ad.is_undefined_primal, group)))
    others: list[Any] = [[] if i == at else group for i, group in enumerate(groups)]
    weights, directions = others[0], [group for group in others[1:] if group]
    transposed = [weights, *directions, given] if call.weights else [given, *directions]
    found = iter(call.with_linear(transposed).bind(kernel))
    spread = [next(found) if i == at else None for i, group in enumerate(groups) for _ in group]
    pairs = zip(chain([None] * len(call.inputs + call.results), spread), operands, strict=True)
    return [x if ad.is_undefined_primal(operand) else None for x, operand in pairs]


def _batch(operands: Any, axes: Any, *, kernel: Kernel, tree: Any) -> Any:
    pairs = list(zip(operands, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    places = tree.unflatten(range(len(pairs)))
    groups = places.inputs, *places.directions
    of_law = [at for group in groups for at in group[: kernel.counts[0]]]
    # The adjoint sums over the points, so it must keep the members of a batch apart.
    shared = not places.weights and all(axes[at] is None for at in of_law)
    into = int(shared)

    def folded(x: Array, axis: int | None) -> Array:
        x = lax.broadcast(x, (size,)) if axis is None else jnp.moveaxis(x, axis, 0)
        return lax.collapse(jnp.moveaxis(x, 0, into), into, into + 2)

    flat = [x if shared and at in of_law else folded(x, axis) for at, (x, axis) in enumerate(pairs)]
    points, axis = pairs[places.inputs[-1]]
    each = [length for at, length in enumerate(points.shape) if at != axis][into]
    found = tree.unflatten(flat).bind(kernel)
    apart = [x.reshape(*x.shape[:into], size, each, *x.shape[into + 1 :]) for x in found]
    return apart, [into] * len(apart)


_primitive = Primitive("phjax_kernel")
_primitive.multiple_results = True
_primitive.def_impl(jax.jit(_compute, static_argnames=("kernel", "tree")))
_primitive.def_abstract_eval(_types)
mlir.register_lowering(_primitive, _lower)
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
batching.primitive_batchers[_primitive] = _batch
