"""Outcome models: scikit-learn estimators from covariates to a censored time."""
