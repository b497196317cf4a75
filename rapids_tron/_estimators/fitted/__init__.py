"""A fitted model: its value, its attributes, and what earlier releases stored of it."""
