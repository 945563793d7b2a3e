"""Distances between all the distributions of two collections."""
