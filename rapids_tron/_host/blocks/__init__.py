"""A pass over each kind of column block."""
