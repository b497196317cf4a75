"""Losses, links and penalties, and what a data term is."""
