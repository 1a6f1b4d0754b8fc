"""A step that factorises nothing, for wide layers and for `Unrolled`."""
