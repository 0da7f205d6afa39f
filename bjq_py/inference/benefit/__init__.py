"""Whether the benefits that a regime predicts are borne out."""
