"""The torch engine: a `Problem` in standard units, solved by torch operations and read back."""
