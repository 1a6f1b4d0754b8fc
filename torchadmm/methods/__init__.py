"""The methods besides ADMM: the active set, coordinate descent, matching pursuit and Newton's methods."""
