"""Losses, penalties and constraints as the solver sees them: dimensionless, batched convex terms.

Internal. Users extend `torchlc.Loss` and `torchlc.Penalty`.
"""
