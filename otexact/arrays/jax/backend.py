"""Return JAX arrays under `jit`, `grad` and `vmap`, and attach gradients to them."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from otexact.arrays.backend import AutodiffBackend, Gradient, Inputs, Outputs, Shape
from otexact.arrays.jax.callback import call_numpy, replicated
from otexact.arrays.jax.refusals import refuse_derivative, refuse_gradient, refuse_mixed_derivative
from otexact.arrays.kinds import arrays_in, is_tracer
from otexact.arrays.types import Array
from otexact.arrays.validation import read_numbers
from otexact.engine.plan import Plan
from otexact.errors import InvalidInputError

Class = TypeVar("Class", bound=type)

_SHORT_FRACTION_BITS = 11
_MAX_TERMS_AT_ONCE = 2**20


@jax.custom_jvp
def _replace_value(surrogate: jax.Array, values: jax.Array) -> jax.Array:
    return values


@_replace_value.defjvp
def _surrogates_tangent(primals: Any, tangents: Any) -> Any:
    return _replace_value(*primals), tangents[0].astype(primals[1].dtype)


def can_leave_transforms(dataclass: Class) -> Class:
    """Let a transformed function return this dataclass. Fields marked static are not arrays."""
    return jax.tree_util.register_dataclass(dataclass)


class JaxBackend(AutodiffBackend):
    """Results have the float type of the `tracers`; JAX's default if that is a half precision."""

    xp = jnp
    is_traced = True
    can_solve_callable_metrics = False

    def __init__(self, tracers: Sequence[jax.Array]) -> None:
        dtype = jnp.result_type(float, *tracers)
        self.dtype = dtype if dtype.itemsize >= 4 else jnp.result_type(float)
        self.has_float64 = self.dtype.itemsize == 8
        super().__init__(np.empty(0, self.dtype))

    def array(self, numbers: Array) -> jax.Array:
        return jnp.asarray(numbers, self.dtype)

    def integers(self, numbers: Array) -> jax.Array:
        return jnp.asarray(numbers)

    def stack(self, arrays: Sequence[jax.Array]) -> jax.Array:
        return jnp.stack(arrays)

    def sparse(self, plan: Plan, shape: Shape) -> Array:
        from jax.experimental.sparse import BCOO

        return BCOO(
            (jnp.asarray(plan.mass), jnp.stack((plan.rows, plan.columns), axis=1)), shape=shape
        )

    def dense(self, plan: Plan, shape: Shape) -> jax.Array:
        """Any leading axes of the plan's arrays are a batch."""

        def one(rows: jax.Array, columns: jax.Array, mass: jax.Array) -> jax.Array:
            return jnp.zeros(shape, mass.dtype).at[rows, columns].add(mass)

        return jnp.vectorize(one, signature="(k),(k),(k)->(m,n)")(*plan)

    def placeholders(self, inputs: Inputs) -> Inputs:
        """`inputs`, with each tracer replaced by a numpy array of ones that takes no memory."""

        def placeholder(x: Any) -> Any:
            return np.broadcast_to(np.ones((), x.dtype), x.shape) if is_tracer(x) else x

        return jax.tree.map(placeholder, inputs)

    def call_host(
        self,
        function: Callable[[Inputs], Outputs],
        inputs: Inputs,
        blank: Callable[[Inputs], Outputs],
    ) -> Outputs:
        leaves, structure = jax.tree.flatten(inputs)
        # Errors in shapes and options are raised now, where the user can still catch them.
        outputs, output_structure = jax.tree.flatten(blank(self.placeholders(inputs)))
        places = [place for place, x in enumerate(leaves) if is_tracer(x)]
        # A compiled function keeps the values that its constants had when it was traced.
        constants = [None if is_tracer(x) else _snapshot(x) for x in leaves]

        def on_host(*arrays: np.ndarray) -> list[Any]:
            filled = constants.copy()
            for place, array in zip(places, arrays, strict=True):
                filled[place] = array
            return jax.tree.leaves(function(jax.tree.unflatten(structure, filled)))

        shapes = tuple(self._output_type(np.asarray(x)) for x in outputs)
        results = call_numpy(on_host, shapes, [leaves[k] for k in places])
        return jax.tree.unflatten(output_structure, results)

    def _output_type(self, blank: np.ndarray) -> jax.ShapeDtypeStruct:
        dtype = {"f": self.dtype, "b": np.bool_}.get(blank.dtype.kind, np.int32)
        return jax.ShapeDtypeStruct(blank.shape, dtype)

    def constant_of(
        self, function: Callable[..., Any], inputs: Sequence[Any], shape_of: Callable[..., Shape]
    ) -> Array:
        return self.call_host(
            lambda x: function(*x), inputs, lambda x: np.broadcast_to(0.0, shape_of(*x))
        )

    def is_tracked(self, given: Any) -> bool:
        return any(map(is_tracer, arrays_in([given])))

    def attach(self, values: Array, gradient: Gradient | None = None) -> jax.Array:
        values = self.array(values)
        total = self.surrogate(gradient, len(values) if values.ndim else None)
        return values if total is None else self.replace_value(total, values)

    def replace_value(self, surrogate: jax.Array, values: jax.Array) -> jax.Array:
        return _replace_value(surrogate, values)

    def read(self, given: Any) -> jax.Array:
        if is_tracer(given):
            x = replicated(given)
        else:
            # JAX would wrap 64-bit integers round into 32 bits.
            numbers = read_numbers("an input", given)
            x = jnp.array(numbers, None if numbers.dtype.kind == "f" else self.dtype)
        is_wide_enough = jnp.issubdtype(x.dtype, jnp.floating) and x.dtype.itemsize >= 4
        return x if is_wide_enough else x.astype(self.dtype)

    def detach(self, x: jax.Array) -> jax.Array:
        return jax.lax.stop_gradient(x)

    def widen(self, x: jax.Array) -> jax.Array:
        return x.astype(jnp.result_type(self.dtype, x))

    def shortened(self, x: jax.Array) -> jax.Array:
        return jax.lax.reduce_precision(x, exponent_bits=8, mantissa_bits=_SHORT_FRACTION_BITS)

    def by_rows(self, function: Callable[[Array], Array], x: jax.Array, terms: int) -> jax.Array:
        """In strips, whose terms a derivative computes anew rather than keep them."""
        if len(x) * terms <= _MAX_TERMS_AT_ONCE:
            return function(x)
        of_row = jax.checkpoint(lambda row: function(row[None])[0])
        return jax.lax.map(of_row, x, batch_size=max(_MAX_TERMS_AT_ONCE // terms, 1))

    def concatenate(self, parts: Sequence[jax.Array]) -> jax.Array:
        if jax.sharding.get_abstract_mesh().explicit_axes:
            # JAX cannot join a constant to a sharded batch unless the constant is on the mesh.
            parts = [jax.sharding.reshard(part, jax.sharding.PartitionSpec()) for part in parts]
        return parts[0] if len(parts) == 1 else jnp.concatenate(parts)

    def take(self, given: Any, indices: Array) -> jax.Array:
        x = self.read(given)
        if x.size > np.iinfo(np.int32).max:
            raise InvalidInputError(f"under JAX, an input has at most 2^31 entries, not {x.size}")
        return self.take_rows(x.reshape(-1), indices)

    def take_rows(self, x: jax.Array, rows: Array) -> jax.Array:
        if not jax.sharding.get_abstract_mesh().explicit_axes:
            return x[rows]
        # Under `vmap`, the rows may be sharded where `x` is not. JAX then asks for the sharding.
        return x.at[rows].get(out_sharding=jax.sharding.PartitionSpec())

    def weighted_sums(
        self, weights: Array, x: jax.Array, items: Array, count: int | None
    ) -> jax.Array:
        terms = weights * x
        return terms.sum() if count is None else jax.ops.segment_sum(terms, items, count)

    def norms(self, x: jax.Array, order: float) -> jax.Array:
        sizes = jnp.sign(x) * x  # unlike `abs`, it has the zero subgradient
        if order == math.inf:
            return sizes.max(-1)
        return self.power(self.power(sizes, order).sum(-1), 1 / order)

    def map_pairs(self, function: Callable[..., Array], x: jax.Array, y: jax.Array) -> jax.Array:
        return jax.vmap(function)(x, y)

    def refuse_derivative(self, x: Array, message: str, *, is_deferred: bool = False) -> jax.Array:
        return (refuse_gradient if is_deferred else refuse_derivative)(x, message)

    def forbid_mixed_derivative(
        self, total: jax.Array, first: jax.Array, second: jax.Array, message: str
    ) -> jax.Array:
        return total + refuse_mixed_derivative(first, second, message)


def _snapshot(x: Any) -> Any:
    return x if isinstance(x, jax.Array | float | int | str) else copy.deepcopy(x)
