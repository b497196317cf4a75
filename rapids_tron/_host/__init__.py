"""The data fit on host threads: fused, vectorised Numba kernels."""
