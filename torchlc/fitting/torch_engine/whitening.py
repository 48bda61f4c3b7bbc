"""A better basis for covariates that are nearly, but not exactly, collinear, such as powers of a date.

They are not penalised, so any basis gives the same fit. In a poor one, the certificate is blind to
their weakest direction.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._support.checks import plain, precision_of
from ..._support.triangular import triangular_factor
from ...prox._scalar import nonzero_or_one
from ..problem import Problem

_WEAK = 1e-3


@dataclass
class Whitening:
    """The problem whose covariates are ``(Z - means) @ basis``."""

    problem: Problem
    means: Tensor
    basis: Tensor

    def restore(self, fields: dict[str, Tensor]) -> dict[str, Tensor]:
        slopes = torch.einsum("bij,b...j->b...i", self.basis, fields["covariate_coef"])
        shift = torch.einsum("bj,b...j->b...", self.means[:, 0], slopes)
        intercept = fields["intercept"] - shift * self.problem.intercept
        return fields | {"covariate_coef": slopes, "intercept": intercept}


def whiten(problem: Problem) -> Whitening | None:
    """None where each member's covariates, under its own weights, are well conditioned as they stand."""
    given = problem.covariates
    weight = problem.weight.detach()[:, None]
    if given is None or given.shape[-1] == 0 or (given.shape[-1] == 1 and len(weight) == 1):
        return None
    Z = given.detach()
    means = (weight @ Z) * problem.is_centred
    level = (weight @ Z.square()).sqrt()
    spread = (weight @ (Z - means).square()).sqrt()
    varies = spread > 1e-13 * level
    means = means * varies
    unit = torch.where(varies, spread, nonzero_or_one(level))
    standard = (Z - means) * (varies / unit) * weight.mT.sqrt()
    _, values, right = torch.linalg.svd(triangular_factor(standard), full_matrices=False)
    # Members of a batch share one scaling, which a sample that they leave out can dominate.
    is_dwarfed = varies & (spread < _WEAK * (weight.mean(0) @ (Z - means).square()).sqrt())
    if not (plain(values < _WEAK).any() or plain(is_dwarfed).any()):
        return None
    rounding = (right.abs() * (level / unit)).sum(-1)
    is_spanned = values > 1e-14 * rounding.clamp_min(1)
    if not (plain(is_spanned & (values < _WEAK)).any() or plain(is_dwarfed).any()):
        return None
    # A direction that only float32's rounding spans is taken out.
    is_real = values > 2 * precision_of(Z) * rounding
    stretch = torch.where(is_spanned, is_real / values - 1, 0.0)
    basis = (torch.diag_embed(torch.ones_like(unit[:, 0])) + (right.mT * stretch[:, None]) @ right) / unit.mT
    return Whitening(replace(problem, covariates=(given - means) @ basis), means, basis)
