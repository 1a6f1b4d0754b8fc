"""Chooses a back end, runs the loop and finishes exactly. No other room knows both back ends."""
