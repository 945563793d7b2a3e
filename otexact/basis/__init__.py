"""The spanning-tree basis. It knows arc lists, and nothing of where costs come from."""
