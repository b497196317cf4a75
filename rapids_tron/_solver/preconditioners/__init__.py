"""Preconditioners for conjugate gradient."""
