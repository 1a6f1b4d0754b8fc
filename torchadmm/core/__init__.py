"""The ADMM loop, its settings and its penalty policies. Nothing here knows which problem is solved."""
