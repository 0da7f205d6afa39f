"""How a class declares what a saved regime keeps of it (docs/saving.md)."""
