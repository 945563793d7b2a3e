"""A JAX primitive that calls a numpy function.

`jax.pure_callback` alone would compile, and keep, a new program on every call outside `jit`. This
primitive calls the function directly whenever it has values, and becomes a callback only when it
is compiled.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from otexact.errors import InvalidInputError

HostFunction = Callable[..., Sequence[Any]]
Shapes = tuple[jax.ShapeDtypeStruct, ...]

_primitive = Primitive("otexact_host_call")
_primitive.multiple_results = True


def call_numpy(
    function: HostFunction, shapes: Shapes, arrays: Sequence[jax.Array]
) -> list[jax.Array]:
    """`function(*arrays)`, whose outputs have `shapes`. They are constants to JAX's derivatives."""
    arrays = [jax.lax.stop_gradient(replicated(x)) for x in arrays]
    outputs = _primitive.bind(*arrays, function=function, shapes=shapes)
    if not any(isinstance(x, jax.core.Tracer) for x in outputs):
        return outputs
    # Under `shard_map`, JAX must know that the outputs vary across the devices wherever an input
    # does. A choice that depends on every input tells it so, and the compiler then removes it.
    condition = jnp.stack([jnp.any(x != 0) for x in arrays]).any()
    return [jnp.where(condition, x, x) for x in outputs]


def replicated(x: jax.Array) -> jax.Array:
    """`x` whole on every device, if its type says that it is split along explicit mesh axes."""
    sharding = getattr(jax.typeof(x), "sharding", None)
    if sharding is None or not any(sharding.spec):
        return x
    return jax.sharding.reshard(x, sharding.update(spec=jax.sharding.PartitionSpec()))


def _on_host(*arrays: Any, function: HostFunction, shapes: Shapes) -> list[np.ndarray]:
    outputs = function(*map(np.asarray, arrays))
    return [np.asarray(x, like.dtype) for x, like in zip(outputs, shapes, strict=True)]


@_primitive.def_impl
def _evaluate(*arrays: jax.Array, function: HostFunction, shapes: Shapes) -> list[jax.Array]:
    return [jnp.asarray(x) for x in _on_host(*arrays, function=function, shapes=shapes)]


@_primitive.def_abstract_eval
def _output_types(*arrays: Any, function: HostFunction, shapes: Shapes) -> list[Any]:
    return [jax.core.ShapedArray(x.shape, x.dtype) for x in shapes]


def _compiled(*arrays: jax.Array, function: HostFunction, shapes: Shapes) -> Any:
    return jax.pure_callback(
        partial(_on_host, function=function, shapes=shapes), list(shapes), *arrays
    )


def _sharding_along(x: jax.Array, axis: int) -> Any:
    """The sharding of a first axis that is split as this axis of `x` is; None if that is whole."""
    sharding = jax.typeof(x).sharding
    if sharding.spec[axis] is None:
        return None
    if jax.sharding.get_abstract_mesh().empty:
        raise InvalidInputError(
            "vmap over a batch that is sharded on explicit mesh axes needs that mesh to be "
            "current; make the call inside `with jax.set_mesh(mesh):`"
        )
    return sharding.update(spec=jax.sharding.PartitionSpec(sharding.spec[axis]))


def _vmapped(
    arrays: Sequence[jax.Array],
    axes: Sequence[int | None],
    *,
    function: HostFunction,
    shapes: Shapes,
) -> tuple[list[jax.Array], list[int]]:
    """One call, which loops over the mapped axis on the host."""
    mapped = next((x, axis) for x, axis in zip(arrays, axes, strict=True) if axis is not None)
    size, along_items = mapped[0].shape[mapped[1]], _sharding_along(*mapped)

    def each(*stacks: np.ndarray) -> list[np.ndarray]:
        outputs = [np.empty((size, *like.shape), like.dtype) for like in shapes]
        for k in range(size):
            pairs = zip(stacks, axes, strict=True)
            item = [x if axis is None else np.asarray(x.take(k, axis)) for x, axis in pairs]
            for output, value in zip(outputs, function(*item), strict=True):
                output[k] = value
        return outputs

    stacked = tuple(jax.ShapeDtypeStruct((size, *like.shape), like.dtype) for like in shapes)
    outputs = _primitive.bind(*map(replicated, arrays), function=each, shapes=stacked)
    if along_items is not None:
        outputs = [jax.sharding.reshard(x, along_items) for x in outputs]
    return outputs, [0] * len(shapes)


mlir.register_lowering(_primitive, mlir.lower_fun(_compiled, multiple_results=True))
batching.primitive_batchers[_primitive] = _vmapped
