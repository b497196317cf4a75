"""A penalised linear model as TRON's objective, over a data term that may run anywhere."""
