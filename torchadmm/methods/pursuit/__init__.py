"""Methods that begin with no codes and take in one atom at a time: matching pursuit, and the lasso's path."""
