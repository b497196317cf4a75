"""The data term on a GPU. Only `probe` and `footprint` can be imported without CUDA."""
