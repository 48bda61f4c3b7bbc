"""The compiled engine: an active-set method in plain loops, for one smooth loss with L1 and a ridge.

`records`, `launch` and `cache` are ordinary Python. The other modules are compiled by numba.
"""
