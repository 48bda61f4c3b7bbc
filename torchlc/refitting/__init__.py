"""Unpenalised fits on a chosen support, written as log-ratios."""
