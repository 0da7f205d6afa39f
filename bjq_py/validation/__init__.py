"""``bjq validate``: our results beside those of R, live or as recorded."""
