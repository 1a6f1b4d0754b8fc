"""Methods for the lasso other than ADMM."""
