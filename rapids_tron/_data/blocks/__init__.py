"""The kinds of column block: views that kernels read, on the host or on the device."""
