"""What every method shares: the simplex, column generation and the reductions."""
