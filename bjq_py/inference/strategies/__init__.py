"""Named strategies, compared with each other."""
