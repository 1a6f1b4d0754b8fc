"""The router. It chooses the methods, ADMM's step, the form, the back ends and the budgets."""
