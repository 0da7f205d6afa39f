"""How a report words columns, arms, numbers and baseline tables."""
