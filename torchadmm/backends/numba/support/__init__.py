"""Linear systems on a support, for implicit gradients and the exact finish."""
