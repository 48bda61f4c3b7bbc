"""Choosing parts, clades and ratios, and scoring that choice on held-out samples."""
