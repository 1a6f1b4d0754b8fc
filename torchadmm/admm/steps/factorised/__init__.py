"""Steps on all codes that solve the x-update exactly, in the basis where DDᵀ is diagonal."""
