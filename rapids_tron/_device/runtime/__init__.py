"""Contexts, streams and memory. `probe` and `placement` can be imported without CUDA."""
