"""Taking out of a table what is no abundance, and filling its gaps."""
