"""Passes over dense columns. `block` chooses among the kernels."""
