"""The linear transport solve, from the user's arguments to the results."""
