"""Column generation, and the reductions that every method shares."""
