"""Transport under shortest-path costs, as a flow along the arcs of their network."""
