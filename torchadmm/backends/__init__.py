"""The arithmetic of an iteration, of its adjoint and of the systems on a support."""
