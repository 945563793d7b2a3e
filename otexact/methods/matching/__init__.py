"""Assignments by shortest augmenting paths (Jonker and Volgenant)."""
