"""The arithmetic of one ADMM iteration, in each of its forms."""
