"""The forms in which a user can give the costs: matrices, grids, graphs and clouds."""
