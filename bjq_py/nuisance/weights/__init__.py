"""The models of treatment and of censoring, and the weights that they give."""
