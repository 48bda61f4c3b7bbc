"""The model that all outcomes share: a zero-sum ridge with six hyperparameters, which are learned by
gradient.

They are the floor under the shares, the slopes of a part's prior variance on three statistics of the part,
and two levels of the penalty. One level is for the directions in which the outcomes vary together, which a
table predicts best, and one for the rest.

The fit comes from `solve`. Learning needs the error of each subject under a fit without it, which for a
ridge has a closed form. A step of that takes milliseconds, where one through `solve` on five folds takes
seconds.
"""

import numpy as np
import torch
from torch import Tensor, nn

from ...fitting.fit import Fit
from ...fitting.solve import solve
from ...inference.contrasts import orthonormal
from ...losses import LeastSquares
from ...nn import LogShares
from ...penalties import Ridge
from .outcomes import beyond, normal_scores

# Before learning: the variance that the parts explain, over the noise's, at each of the two levels.
_SIGNAL = (0.3, 0.1)
# A direction is half on each level where its variance is this share of the typical direction's.
_HALFWAY = 0.3
# The prior's standard deviations of the logs of the floor and the levels, and of the slopes.
_SPREAD_OF_LOGS = 5.0
_SPREAD_OF_SLOPES = 1.0
_STEPS = 12
# Six numbers need no more samples than this.
_MOST_TO_LEARN_FROM = 500
STATISTICS = ("prevalence", "abundance", "spread")


class SharedRidge(nn.Module):
    """For training samples: raw `amounts` (n, p), outcomes Y (n, K) with gaps, and `free` (n, q), which holds
    the intercept and the covariates."""

    def __init__(self, amounts: np.ndarray, Y: np.ndarray, free: np.ndarray) -> None:
        super().__init__()
        self.amounts = torch.tensor(amounts.copy())
        self.free = torch.from_numpy(orthonormal(free))
        self.log_shares = LogShares.for_table(self.amounts, learn=True)
        self.log_levels = nn.Parameter(self.amounts.new_tensor(_SIGNAL).log())
        self.slopes = nn.Parameter(self.amounts.new_zeros(len(STATISTICS)))
        self.statistics = self._statistics()
        # A gap gets the value that the covariates expect, and so pulls no part either way.
        scores = torch.from_numpy(np.nan_to_num(beyond(free, normal_scores(Y))))
        self.directions, sizes, self.loadings = torch.linalg.svd(scores, full_matrices=False)
        variances = sizes.square().clamp_min(1e-100)
        common = variances / (variances + _HALFWAY * variances.square().sum() / variances.sum())
        # (2, r): each direction's size at each level.
        self.sizes = sizes * torch.stack([common, 1 - common])

    @torch.no_grad()
    def _statistics(self) -> Tensor:
        shares = self.amounts / self.amounts.sum(1, keepdim=True).clamp_min(1e-300)
        spread = (shares + self.log_shares.floor).log().std(0)
        columns = torch.stack(
            [(shares > 0).double().mean(0), (shares.mean(0) + 1e-7).log(), (spread + 0.05).log()], 1
        )
        return (columns - columns.mean(0)) / columns.std(0).clamp_min(1e-9)

    def _features(self, amounts: Tensor) -> tuple[Tensor, Tensor]:
        """(m, p), whose products make the ridge's kernel at a level of 1; and the parts' variances (p,)."""
        seen = self.log_shares(self.amounts)
        variances = (self.statistics @ self.slopes).exp()

        def constrained(logs: Tensor) -> Tensor:
            centred = logs - seen.mean(0)
            return centred - (centred @ variances)[:, None] / variances.sum()

        variances = variances / (constrained(seen).square() @ variances).mean().clamp_min(1e-12)
        return constrained(self.log_shares(amounts)) * variances.sqrt(), variances

    def error_without_each(self, units: Tensor, rows: Tensor) -> Tensor:
        """The mean squared error among `rows`, where each unit is predicted by the fit of the others."""
        features, _ = self._features(self.amounts[rows])
        kernel = features @ features.T
        is_same = units[rows, None] == units[rows]
        free = torch.from_numpy(orthonormal(self.free[rows].numpy()))
        errors = kernel.new_zeros(())
        for level, sizes in zip(self.log_levels.exp(), self.sizes, strict=True):
            to_residuals = _to_residuals(level * kernel, free)
            # A covariate may fit a unit exactly, which leaves it no error to learn from.
            own = to_residuals * is_same + 1e-9 * torch.eye(len(kernel), dtype=kernel.dtype, device="cpu")
            errors = errors + torch.linalg.solve(own, to_residuals @ (self.directions[rows] * sizes))
        return errors.square().sum() / len(kernel) / self.loadings.shape[1]

    @torch.enable_grad()
    def learn(self, units: np.ndarray) -> None:
        places = np.random.default_rng(0).permutation(units.max() + 1)[units]
        rows = torch.from_numpy(np.argsort(places, kind="stable")[:_MOST_TO_LEARN_FROM])
        start = self.log_levels.detach().clone()
        optimiser = torch.optim.LBFGS(self.parameters(), max_iter=_STEPS, line_search_fn="strong_wolfe")

        def objective() -> Tensor:
            optimiser.zero_grad()
            logs = torch.cat([self.log_levels - start, self.log_shares.log_factor[None]])
            prior = (logs / _SPREAD_OF_LOGS).square().sum() + (self.slopes / _SPREAD_OF_SLOPES).square().sum()
            loss = (len(rows) * self.error_without_each(torch.from_numpy(units), rows) + prior) / 2
            loss.backward()
            return loss.detach()

        optimiser.step(objective)

    @torch.no_grad()
    def smoothers(self, amounts: np.ndarray) -> Tensor:
        """(2, m, n): at each level, what takes a training outcome to the parts' term for these m samples."""
        seen, new = (self._features(own)[0] for own in (self.amounts, torch.tensor(amounts.copy())))
        kernel = seen @ seen.T
        across = new @ seen.T
        levels = self.log_levels.exp()
        return torch.stack([level * across @ _to_residuals(level * kernel, self.free) for level in levels])

    def outcomes(self, by_direction: Tensor) -> Tensor:
        """From something linear in each direction at each level (2, m, r), to each outcome's (m, K)."""
        return (by_direction * self.sizes[:, None]).sum(0) @ self.loadings

    def fits(self) -> Fit:
        """The batch (2, r): that of each direction at each level."""
        X = self.log_shares(self.amounts)
        _, variances = self._features(self.amounts[:1])
        lam = 1 / (len(X) * self.log_levels.exp()[:, None])
        loss = LeastSquares(scale=1.0)
        penalty = Ridge(1 / variances)
        return solve(
            X, self.directions.T, lam, loss=loss, penalty=penalty, covariates=self.free, intercept=False
        )

    @torch.no_grad()
    def hyperparameters(self) -> dict[str, float]:
        common, own = self.log_levels.exp().tolist()
        found = {"floor over the median share": float(self.log_shares.log_factor.exp()) / 3}
        found |= {"signal over noise, in common directions": common, "signal over noise, in the others": own}
        return found | {
            f"slope on {name}": slope for name, slope in zip(STATISTICS, self.slopes.tolist(), strict=True)
        }


def _to_residuals(kernel: Tensor, free: Tensor) -> Tensor:
    """(n, n): from y to the residuals of the ridge with this kernel, beside the unpenalised columns
    `free`."""
    inverse = torch.linalg.inv(kernel + torch.eye(len(kernel), dtype=kernel.dtype, device="cpu"))
    along = inverse @ free
    return inverse - along @ torch.linalg.solve(free.T @ along, along.T)
