"""``PolicyTree``: exact search for a small tree on doubly robust scores."""
