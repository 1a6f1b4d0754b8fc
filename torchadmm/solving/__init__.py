"""Prepares a problem, and runs the route that was chosen for it."""
