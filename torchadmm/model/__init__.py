"""The coding problem, what a method is asked and what it returns. Nothing here solves a problem."""
