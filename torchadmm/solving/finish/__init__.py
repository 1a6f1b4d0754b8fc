"""Methods that settle what ADMM has begun. Each gives up a sample when its budget is spent."""
