"""Argument checks, the prices of work, and what devices and PyTorch's tools allow. It knows no problem."""
