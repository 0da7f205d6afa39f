"""``AutoLearner``: a stack of estimates of the conditional average treatment effect."""
