"""What the effects and the values share: held-out scores, and the checks of their weights."""
