"""Plain regressors. Each prepares its covariates once, and then fits any number of responses."""
