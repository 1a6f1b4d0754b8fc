"""The lasso's linear solve on a support as Triton kernels, for CUDA."""
