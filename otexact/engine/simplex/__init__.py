"""The network simplex on a list of arcs."""
