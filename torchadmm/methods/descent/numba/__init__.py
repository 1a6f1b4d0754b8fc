"""Coordinate descent on a working set of a convolution's codes, tile by tile."""
