"""Check a claimed solution by linear-programming duality."""
