"""Linear systems on a support, for implicit gradients."""
