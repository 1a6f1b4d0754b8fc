"""Tiles, windows and packed filters: what all convolutional kernels share."""
