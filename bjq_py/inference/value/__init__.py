"""What a regime is worth, and whether it beats one treatment for all."""
