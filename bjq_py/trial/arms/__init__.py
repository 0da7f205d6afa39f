"""Which arms are open to each patient."""
