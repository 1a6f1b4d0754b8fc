"""The lasso's steps on CUDA, in as few launches as they allow."""
