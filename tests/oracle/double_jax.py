"""A context in which JAX works in float64. It left `jax.experimental` in 0.8."""

import jax

enable_x64 = getattr(jax, "enable_x64", None) or jax.experimental.enable_x64
