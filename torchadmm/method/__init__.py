"""What every method is given and returns, and how its result is taken in."""
