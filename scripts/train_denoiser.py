"""Runs `maintenance/train_denoiser.py`."""

from _forward import forward

if __name__ == "__main__":
    forward("maintenance/train_denoiser.py")
