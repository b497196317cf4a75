"""What the kernels are built from."""
