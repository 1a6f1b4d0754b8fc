"""ADMM. `reference.py` is the paper's algorithm, and the rest runs it quickly on batches."""
