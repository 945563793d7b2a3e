"""The simplex with the starting heuristics and pivot rules of the literature."""
