"""The auction for large assignments."""
