"""What devices, precisions and PyTorch's tools allow. It knows no problem."""
