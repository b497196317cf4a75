"""The estimators: parameters, fitted attributes and output types."""
