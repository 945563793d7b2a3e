"""Costs: each knows how to find its own cheap or violated arcs."""
