"""Choosing lambda and the support, refitting, and inference."""
