"""What the kernels read and write: the batch, its results, and a thread's workspace."""
