"""Runs `maintenance/run_snippets.py`."""

from _forward import forward

if __name__ == "__main__":
    forward("maintenance/run_snippets.py")
