"""Hénon's mechanical model."""
