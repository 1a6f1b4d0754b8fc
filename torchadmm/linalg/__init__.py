"""Linear systems and products that several methods share."""
