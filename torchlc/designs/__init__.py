"""Builders of designs, constraints and penalties from a taxonomy, a tree or a time axis."""
