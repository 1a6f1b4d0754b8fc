"""Methods that go from ADMM's codes to the optimum."""
