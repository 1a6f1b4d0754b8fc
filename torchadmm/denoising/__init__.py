"""The shipped denoiser."""
