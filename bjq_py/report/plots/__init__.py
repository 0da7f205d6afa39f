"""The plots. Each takes and returns matplotlib axes."""
