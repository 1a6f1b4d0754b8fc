"""CBPDN's factorised step on the codes that are likely to be non-zero."""
