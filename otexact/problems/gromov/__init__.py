"""Gromov-Wasserstein under the square loss, by exact linear steps."""
