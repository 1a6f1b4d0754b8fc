"""The iterations: ADMM on the one loop, and the few steps of `Unrolled`."""
