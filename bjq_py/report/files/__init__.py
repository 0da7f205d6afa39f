"""Writing a report's files, and telling them from the user's own."""
