"""``QLearner``: backward recursion over outcome models."""
