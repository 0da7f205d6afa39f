"""Intervals from learning a regime again on resamples."""
