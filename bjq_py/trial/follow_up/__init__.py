"""Each patient's way through the stages, and what that follow-up can support."""
