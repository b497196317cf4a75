"""The data term on host threads: fused, vectorised Numba kernels."""
