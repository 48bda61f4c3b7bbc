"""Intervals, p-values and q-values."""
