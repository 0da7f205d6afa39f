"""Learners: estimators that are fitted on a Trial and then are a regime."""
