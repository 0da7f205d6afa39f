"""Checks on what users pass in, and the wording of what they are told."""
