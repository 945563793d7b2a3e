"""Methods: each optimises over arcs that a cost supplies."""
