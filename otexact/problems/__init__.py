"""The problems that are built on the linear solve."""
