"""Only the import path that pickled results name. `otexact.arrays.jax` has the backend."""
