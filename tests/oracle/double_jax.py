"""A context in which JAX works in float64. It left `jax.experimental` in 0.8."""

import jax

enable_x64 = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64
