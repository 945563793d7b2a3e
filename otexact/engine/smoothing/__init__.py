"""Sinkhorn's iterations in float32, which only make guesses for the simplex."""
