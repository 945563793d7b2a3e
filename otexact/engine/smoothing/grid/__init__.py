"""Smoothing between two grids, under the squared distance."""
