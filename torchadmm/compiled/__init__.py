"""The numba back end. Import it late: loading numba takes a noticeable time."""
