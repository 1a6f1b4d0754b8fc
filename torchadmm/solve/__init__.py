"""Chooses a problem's route from a table, and runs the stages of that route."""
