"""Compiling, host threads and raw addresses."""
