"""Choosing lambda and other settings: `lambda_max`, paths, cross-validation and gradients."""
