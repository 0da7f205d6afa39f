"""Reading and checking the columns of a trial's frame."""
