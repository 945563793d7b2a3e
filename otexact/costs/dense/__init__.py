"""Costs that are priced by visiting every arc."""
