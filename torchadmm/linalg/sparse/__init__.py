"""The dictionary's products with a list of codes, in tensor operations."""
