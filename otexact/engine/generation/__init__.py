"""Column generation: optimise over a short list of arcs, and add the arcs that improve it."""
