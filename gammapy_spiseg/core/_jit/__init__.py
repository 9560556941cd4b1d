"""Compiling with Numba: the vector type, small dense kernels, the cache, and Ctrl-C."""
