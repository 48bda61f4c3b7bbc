"""A file for each of `records.LOSSES`, with the functions that `dispatch` describes."""
