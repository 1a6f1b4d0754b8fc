"""BPDN and CBPDN in one canonical form, and the iterations that solve it."""
