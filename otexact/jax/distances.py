"""Differentiable forms of the distances between points."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from otexact.errors import InvalidInputError


def as_cloud(points: Any) -> Array:
    cloud = jnp.asarray(points)
    cloud = cloud if jnp.issubdtype(cloud.dtype, jnp.floating) else cloud.astype(float)
    return cloud[:, None] if cloud.ndim == 1 else cloud


def _power(base: Array, exponent: float) -> Array:
    """`base ** exponent`, with the zero subgradient where the base is zero."""
    if exponent == 1:
        return base
    return jnp.where(base == 0, 0.0, jnp.where(base == 0, 1.0, base) ** exponent)


def costs_between(x: Array, y: Array, metric: Any, p: float | None) -> Array:
    """The cost that `solve_sample` defines, between points along the last axes."""
    if metric == "cosine":
        x, y = (side / jnp.linalg.norm(side, axis=-1, keepdims=True) for side in (x, y))
        return _power(jnp.square(x - y).sum(-1) / 2, p or 1)
    if metric in ("sqeuclidean", "euclidean"):
        return _power(jnp.square(x - y).sum(-1), (p or (2 if metric == "sqeuclidean" else 1)) / 2)
    gaps = jnp.sign(x - y) * (x - y)  # unlike `abs`, it has the zero subgradient
    if metric == "cityblock":
        return _power(gaps.sum(-1), p or 1)
    if metric == "chebyshev":
        return _power(gaps.max(-1), p or 1)
    if metric == "minkowski":
        return _power(_power(gaps, p or 2).sum(-1), 1 / (p or 2))
    raise InvalidInputError(f"metric {metric!r} cannot be traced by JAX; build its matrix yourself")


def dist(x1: Any, x2: Any, metric: Any, p: float, w: Any) -> Array:
    x, y = as_cloud(x1), as_cloud(x2)
    if w is not None or x.ndim != 2 or x.shape[1:] != y.shape[1:]:
        raise InvalidInputError(
            f"under JAX, dist takes no w, and clouds of shapes (m, d) and (n, d), not {x.shape} "
            f"and {y.shape}"
        )
    metric, order = ("chebyshev", None) if (metric, p) == ("minkowski", jnp.inf) else (metric, p)
    return costs_between(x[:, None], y, metric, order if metric == "minkowski" else None)
