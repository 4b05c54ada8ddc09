"""What Numba kernels are made of: compiling and caching, vectors, and threads."""
