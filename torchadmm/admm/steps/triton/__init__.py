"""The lasso's steps as Triton kernels, for CUDA. They run the iterates of the torch back end."""
