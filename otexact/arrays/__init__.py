"""The user's arrays: reading and checking them, metrics, and one backend for each library."""
