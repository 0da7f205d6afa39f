"""One whole analysis of a trial, and all its results."""
