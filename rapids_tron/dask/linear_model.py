"""The same estimators, where `cuml.dask.linear_model` has them."""

from . import ElasticNet, Lasso, LinearRegression, LogisticRegression, Ridge

__all__ = ["ElasticNet", "Lasso", "LinearRegression", "LogisticRegression", "Ridge"]
