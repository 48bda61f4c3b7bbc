"""A single fit as text."""

from torch import Tensor

from ...data.taxonomy import short_names
from .fields import FitFields
from .suspects import suspects_note

_LISTED = 20
_COLUMNS = 10


def describe(fit: FitFields) -> str:
    sizes = fit._sizes
    parts = short_names(fit._labels())
    order = sizes.argsort(descending=True)[: int(sizes.count_nonzero())].tolist()
    head = f"{len(order)} of {len(sizes)} parts selected" if order else "No part is selected"
    lines = [f"{head} at lam = {float(fit.lam):.4g}" + ("" if fit.converged else " (NOT converged)")]
    if fit.class_names:
        lines.append("".join(f"  {str(name)[-10:]:>10}" for name in fit.class_names[:_COLUMNS]))
        if len(fit.class_names) > _COLUMNS:
            lines[-1] += f"  and {len(fit.class_names) - _COLUMNS} more; see to_frame()"
    lines += [_line(fit.coef[..., part], parts[part]) for part in order[:_LISTED]]
    if len(order) > _LISTED:
        lines.append(f"  and {len(order) - _LISTED} smaller ones; see to_frame()")
    labels = fit.covariate_names or range(fit.covariate_coef.shape[-1])
    lines += [
        _line(fit.covariate_coef[..., index], f"covariate {label}") for index, label in enumerate(labels)
    ]
    if fit.class_names:
        lines.append(_line(fit.intercept, "intercept"))
        if fit.outcome.is_many:
            lines.append(_line(fit.scale, "scale"))
    elif not fit.outcome.has_times:
        scales = ", ".join(f"{value:.4g}" for value in fit.scale.reshape(-1).tolist())
        lines.append(
            f"Intercept {float(fit.intercept):.4g}" + f", scale {scales}" * fit.outcome.has_residuals
        )
    return "\n".join([*lines, *suspects_note(fit.suspects)])


def _line(values: Tensor, name: str) -> str:
    return (
        "".join(
            f"  {value:+10.4g}" if value else f"  {0:10}" for value in values.reshape(-1)[:_COLUMNS].tolist()
        )
        + f"  {name}"
    )
