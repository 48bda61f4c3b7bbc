"""A file for each loss, with the five functions that `dispatch` describes."""
