"""Trials, objectives and the encoding of histories: the only code that knows about columns."""
