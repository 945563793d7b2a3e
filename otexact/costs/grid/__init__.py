"""Costs between the pixels of grids."""
