"""Zeros that raise when they are differentiated, for derivatives that a surrogate gets wrong."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from otexact.errors import InvalidInputError


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def refuse_derivative(x: jax.Array, message: str) -> jax.Array:
    """Zeros like `x`. Any derivative by what `x` depends on raises `message`."""
    return jnp.zeros_like(x)


@partial(refuse_derivative.defjvp, symbolic_zeros=True)
def _refuse(message: str, primals: Any, tangents: Any) -> Any:
    if not isinstance(tangents[0], SymbolicZero):
        raise InvalidInputError(message)
    return refuse_derivative(primals[0], message), tangents[0]


def _nan_like(tangent: jax.Array, *, message: str) -> jax.Array:
    return tangent * jnp.nan


def _raise(cotangent: Any, tangent: Any, *, message: str) -> Any:
    raise InvalidInputError(message)


# A linear map that gives NaN, and whose transpose raises. JAX transposes only what a gradient uses.
_unknown_tangent = Primitive("otexact_unknown_tangent")
_unknown_tangent.def_impl(_nan_like)
_unknown_tangent.def_abstract_eval(lambda tangent, message: tangent)
mlir.register_lowering(_unknown_tangent, mlir.lower_fun(_nan_like, multiple_results=False))
batching.defvectorized(_unknown_tangent)
ad.deflinear2(_unknown_tangent, _raise)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def refuse_gradient(x: jax.Array, message: str) -> jax.Array:
    """`refuse_derivative` for reverse mode only. In forward mode its derivative is NaN."""
    return jnp.zeros_like(x)


@partial(refuse_gradient.defjvp, symbolic_zeros=True)
def _refuse_when_transposed(message: str, primals: Any, tangents: Any) -> Any:
    (tangent,) = tangents
    if not isinstance(tangent, SymbolicZero):
        tangent = _unknown_tangent.bind(tangent, message=message)
    return refuse_gradient(primals[0], message), tangent


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def refuse_mixed_derivative(first: jax.Array, second: jax.Array, message: str) -> jax.Array:
    """Zeros whose derivative by either input is a zero that refuses one by the other input."""
    return jnp.zeros_like(first + second)


@partial(refuse_mixed_derivative.defjvp, symbolic_zeros=True)
def _refuse_by_the_other(message: str, primals: Any, tangents: Any) -> Any:
    zeros = refuse_mixed_derivative(*primals, message)
    total = jnp.zeros_like(zeros)
    for tangent, other in zip(tangents, reversed(primals), strict=True):
        if not isinstance(tangent, SymbolicZero):
            total = total + tangent * refuse_derivative(other, message)
    return zeros, total
