"""From Python into the kernels: loading them, and sharing a batch among threads."""
