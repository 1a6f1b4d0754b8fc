"""What compiles, caches and launches kernels. It knows no method."""
