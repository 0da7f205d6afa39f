"""What each arm does on average, and whether that differs between patients."""
