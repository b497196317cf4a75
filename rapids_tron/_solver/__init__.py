"""A penalised linear model as TRON's objective, over a data fit that may run anywhere."""
