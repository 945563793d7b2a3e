"""Check the user's input, pose it as a batch, and hand results back in the user's library."""
