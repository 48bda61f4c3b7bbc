"""The cache, and all that touches numba."""
