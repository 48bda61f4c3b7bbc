"""A multinomial problem as an ordinary one, with K n rows and K p coefficients, and its fit read back."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._support.memory import require_memory
from ..data.compositions import column_deviations
from ..outcomes.classes import class_weights
from ..penalties.base import Penalty, Scaling, Summand
from ..solver.form import Point
from ..terms.batched import join
from ..terms.sparse import Operator
from .problem import Problem, Start

# The solver's logit for a class without samples, and how far below the others its intercept is reported.
_BARRED = -1e3
_MISSING = 30.0


def _kronecker(small: Tensor, matrices: Tensor) -> Tensor:
    """(a, b) and (B, m, k) to (B, a m, b k)."""
    return (small[:, None, :, None] * matrices[:, None, :, None]).flatten(3).flatten(1, 2)


class _EveryClass(Penalty):
    def __init__(self, penalty: Penalty, count: int) -> None:
        super().__init__()
        self.penalty, self.count = penalty, count

    @property
    def _is_entrywise(self) -> bool:
        return self.penalty._is_entrywise

    def _summands(self, scaling: Scaling) -> list[Summand]:
        p = scaling.n_parts // self.count
        summands = self.penalty._summands(replace(scaling, unit=scaling.unit[:, :p], n_parts=p))
        return [
            Summand(s.term.for_classes(self.count), self._repeated(s.operator), s.strength) for s in summands
        ]

    def _repeated(self, operator: Operator | None) -> Operator | None:
        if isinstance(operator, Tensor):
            return _kronecker(torch.eye(self.count, dtype=operator.dtype, device=operator.device), operator)
        return operator and operator.repeated(self.count)


@dataclass
class Stacking:
    """`problem` has the rows and the parts of each class in turn. Its free variables are `contrasts`
    (K, K - 1) of the classes, for each covariate and for the intercept."""

    original: Problem
    problem: Problem
    contrasts: Tensor
    means: Tensor
    is_missing: Tensor

    @classmethod
    def of(cls, problem: Problem) -> "Stacking":
        X, weight, (n, count) = problem.X, problem.weight, problem.y.shape[1:]
        (designs, _, p), identity = X.shape, torch.eye(count, dtype=X.dtype, device=X.device)
        what = f"A multinomial fit of {n:,} by {p:,} with {count} classes"
        require_memory(4 * designs * count**2 * n * p, X.device, what, "Filter the parts.")
        free = [] if problem.covariates is None else [problem.covariates]
        blocks, means = [], []
        for block in (X, *free):
            metric = (weight if len(weight) == len(block) else weight.mean(0, keepdim=True))[:, None]
            means.append((metric @ block).detach() * problem.intercept)
            blocks.append(block - means[-1])
        blocks += [X.new_ones(1, n, 1)] * problem.intercept
        contrasts = _helmert(identity)
        constraints = problem.constraints
        if constraints is not None:
            constraints = _kronecker(
                identity, constraints if isinstance(constraints, Tensor) else X.new_ones(1, p, 1)
            )
        is_missing = (class_weights(problem.y, weight) == 0) & problem.intercept
        stacked = replace(
            problem,
            # Centred over the classes, the predictions are the same in every solution.
            X=_kronecker(identity - 1 / count, blocks[0]),
            covariates=_kronecker(contrasts, join(blocks[1:], 2)) if blocks[1:] else None,
            weight=weight.repeat(1, count) / count,
            constraints=constraints,
            intercept=False,
            deviations=column_deviations(X, weight).repeat(1, count) if problem.standardize else None,
            penalty=_EveryClass(problem.penalty, count),
            setting_keys=[*problem.setting_keys, (problem.loss, "barrier")],
            settings=(*problem.settings, is_missing.to(X.dtype) * _BARRED),
        )
        return cls(problem, stacked, contrasts, join(means, 2), is_missing)

    def raw_point(self, start: Start) -> Point:
        """The start in the variables of `problem`."""
        p = self.original.X.shape[-1]
        slopes, intercept = start.coef[..., :-1], start.coef[..., -1:]
        free = [slopes[..., p:]]
        if self.original.intercept:
            free.append(intercept + (slopes * self.means).sum(-1, keepdim=True))
        by_contrast = self.contrasts.mT @ torch.cat(free, -1)
        return Point(torch.cat([slopes[..., :p].flatten(1), by_contrast.flatten(1)], -1), (start.duals,))

    def restore(self, fields: dict[str, Tensor]) -> dict[str, Tensor]:
        count, n = len(self.contrasts), self.original.weight.shape[-1]
        coef, free = fields["coef"].unflatten(1, (count, -1)), fields["covariate_coef"]
        by_class = self.contrasts @ free.view(len(free), count - 1, free.shape[1] // (count - 1))
        slopes, intercept = by_class, torch.zeros_like(coef[..., 0])
        if self.original.intercept:
            slopes = by_class[..., :-1]
            intercept = by_class[..., -1] - (torch.cat([coef, slopes], -1) * self.means).sum(-1)
            intercept = intercept - intercept.mean(-1, keepdim=True)
            lowest = intercept.masked_fill(self.is_missing, torch.inf).amin(-1, keepdim=True)
            intercept = torch.where(self.is_missing, lowest.detach() - _MISSING, intercept)
        return fields | {
            "coef": coef,
            "covariate_coef": slopes,
            "intercept": intercept,
            "score": fields["score"].unflatten(1, (count, n)).mT / count,
            "outliers": fields["outliers"][:, :n],
            "mean_shift": fields["mean_shift"][:, :n],
        }


def _helmert(identity: Tensor) -> Tensor:
    """An orthonormal basis (K, K - 1) of the vectors that sum to 0."""
    upper = torch.ones_like(identity).triu(1)
    return torch.nn.functional.normalize((upper - identity * upper.sum(0))[:, 1:], dim=0)
