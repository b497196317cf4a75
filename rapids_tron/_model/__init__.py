"""Losses, penalties and predictions, and what a data fit is."""
