"""Learners that judge candidates by the scores of held-out patients."""
