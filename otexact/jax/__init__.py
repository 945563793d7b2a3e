"""JAX's tracers in and out. The public functions load this once they meet one."""
