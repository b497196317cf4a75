"""The data fit on a GPU."""
