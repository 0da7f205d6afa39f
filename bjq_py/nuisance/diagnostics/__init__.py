"""Checks of the design against the data."""
