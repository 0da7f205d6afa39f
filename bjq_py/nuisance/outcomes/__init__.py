"""Rewards, the models of their means, and their corrections for censoring."""
