"""Runs `maintenance/make_dictionaries.py`."""

from _forward import forward

if __name__ == "__main__":
    forward("maintenance/make_dictionaries.py")
