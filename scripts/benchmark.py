"""Runs `studies/benchmark.py`."""

from _forward import forward

if __name__ == "__main__":
    forward("studies/benchmark.py")
