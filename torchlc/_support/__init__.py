"""Helpers that know nothing of the model: argument checks, names, memory, threads and torch itself."""
