"""How good a regime is, and how sure we are. Nothing here knows a learner by name."""
