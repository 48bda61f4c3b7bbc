"""Pictures of results. Each function draws on `ax`, or on a new figure, and returns the axes."""

from .associations import change, effects
from .outcomes import predictions, survival_curves
from .selection import coefficient_path, coefficients, cv_curve, influence, scale_path, stability_profile

__all__ = [
    "change",
    "coefficient_path",
    "coefficients",
    "cv_curve",
    "effects",
    "influence",
    "predictions",
    "scale_path",
    "stability_profile",
    "survival_curves",
]
