"""Whole stacks of small dense problems in one kernel."""
