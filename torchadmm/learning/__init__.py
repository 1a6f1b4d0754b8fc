"""Learning a dictionary in mini-batches."""
