"""Assignments: each row gets one column."""
