"""Frames and arrays in, as one of two matrix views and without copies; results out."""
