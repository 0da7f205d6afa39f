"""Each stage's history as a complete table of numbers: encoding and imputation."""
