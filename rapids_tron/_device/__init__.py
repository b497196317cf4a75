"""The data term on a GPU. Only `probe`, `layout` and `footprint` can be imported without CUDA."""
