"""Runs `studies/trust_study.py`."""

from _forward import forward

if __name__ == "__main__":
    forward("studies/trust_study.py")
