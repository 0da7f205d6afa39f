"""The models behind the scores: of treatment, of censoring and of the outcome."""
