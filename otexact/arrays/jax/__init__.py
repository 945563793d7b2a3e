"""The backend for JAX's transforms. It is imported only once a tracer has been seen."""
