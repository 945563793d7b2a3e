"""Pickled results of traced solves name their class by this path."""

from otexact.linear.traced_results import TracedResult as TracedResult
