"""Gradients of the codes. They wrap the loop and hold no ADMM of their own."""
