"""Runs `studies/penalty_study.py`."""

from _forward import forward

if __name__ == "__main__":
    forward("studies/penalty_study.py")
