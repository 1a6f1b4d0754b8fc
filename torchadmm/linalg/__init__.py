"""Linear systems and products on a support."""
