"""The settings, results and prices that every method shares."""
