"""The results that every trial paper has: hazard ratios, log-rank tests and Kaplan-Meier."""
