"""Vectors and Cholesky factors."""
