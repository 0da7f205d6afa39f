"""The learners that choose arms by weighted classification."""
