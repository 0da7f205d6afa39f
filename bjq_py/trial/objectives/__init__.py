"""What "better" means, and the costs of the arms."""
