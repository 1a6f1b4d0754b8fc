"""CBPDN's iteration and its adjoint, on a working set of codes."""
