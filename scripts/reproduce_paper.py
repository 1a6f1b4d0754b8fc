"""Runs `studies/reproduce_paper.py`."""

from _forward import forward

if __name__ == "__main__":
    forward("studies/reproduce_paper.py")
