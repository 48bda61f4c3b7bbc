"""The compiled engine: Newton's method in plain loops, for one smooth loss with L1, groups and a ridge.

`memory`, `calling` and `runtime` are ordinary Python. The rest is compiled by numba, once for all models.
With ``NUMBA_DISABLE_JIT=1`` it runs as Python too, and a debugger can step through it.
"""
