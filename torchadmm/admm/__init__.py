"""ADMM."""
