"""A problem on its way to the compiled kernels, and their results on the way back into autograd."""
