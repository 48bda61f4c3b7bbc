"""A loss near its fit as least squares, which is all that de-biasing needs of it."""

import torch
from torch import Tensor

from ..fitting.fit import Fit
from ..losses import Cox
from ..resampling.study import Study


def projector_of(study: Study) -> Tensor:
    """(p, p), onto ``C'b = 0``."""
    C = study.constraint_matrix
    return torch.eye(study.p, dtype=C.dtype, device=C.device) - C @ torch.linalg.pinv(C, rtol=1e-7)


class Linearised:
    """`residual` (m,) on Z (m, p), which is the parts' columns less the free ones. Z'Z / n is the Hessian."""

    def __init__(self, study: Study, parts: Tensor, free: Tensor, residual: Tensor) -> None:
        self.projector = projector_of(study)
        self.free = free
        self.parts = parts @ self.projector
        self.residual = residual
        sizes = free.norm(dim=0).clamp_min(1e-300)
        self.solver = torch.linalg.pinv(free / sizes, rtol=1e-10) / sizes[:, None]
        self.n_free = round(float((self.solver @ free).trace())) + study.intercept
        self.Z = self.parts - free @ (self.solver @ self.parts)
        self.n = study.n

    @staticmethod
    def of(study: Study, fit: Fit, weight: Tensor) -> "Linearised":
        X = study.X
        covariates = study.X[:, :0] if study.covariates is None else study.covariates
        if study.problem.is_centred:
            # Subtracting a sample first makes a constant covariate exactly 0.
            covariates = covariates - covariates[weight.argmax()]
        if isinstance(study.loss, Cox):
            return _Coupled(study, study.loss, torch.cat([X, covariates], 1), study.predict(fit), weight)
        variance, shortfall = study.outcome._variance_and_residual(study.predict(fit), study.y)
        mass = study.n * weight * variance
        if study.intercept:
            X, covariates = (t - mass @ t / mass.sum() for t in (X, covariates))
        root = mass.sqrt()
        return Linearised(study, root[:, None] * X, root[:, None] * covariates, root * shortfall / variance)

    def influence(self, rows: Tensor, directions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For the parts and then the covariates: the map (p + q, m) from residuals to corrections, their own
        columns (m, p + q), and whether the data inform them. `directions` (p, k) were fitted freely."""
        of_parts = self.projector @ rows @ self.Z.T / self.n
        if directions.shape[1]:
            # Along those the estimate is that of least squares, and M corrects only what they leave.
            fitted = self.Z @ directions
            of_parts = of_parts + (directions - of_parts @ fitted) @ torch.linalg.pinv(fitted, rtol=1e-10)
        # The covariates take up what the parts' correction leaves.
        of_covariates = self.solver - (self.solver @ self.parts) @ of_parts
        # Where M's own row is 0 nothing was de-biased, and an interval would claim too much.
        is_informed = torch.cat([rows.any(-1), (self.solver @ self.free).diagonal() > 1 - 1e-6])
        return torch.cat([of_parts, of_covariates]), torch.cat([self.Z, self.free], 1), is_informed

    def contributions(self, influence: Tensor) -> Tensor:
        """(p + q, n), each sample's part in the corrections."""
        return influence * self.residual


class _Coupled(Linearised):
    """Cox's Hessian is no sum over samples, so its root stands in for their rows."""

    def __init__(self, study: Study, loss: Cox, columns: Tensor, prediction: Tensor, weight: Tensor) -> None:
        columns = columns - weight @ columns
        sizes = columns.norm(dim=0).clamp_min(1e-300)
        term = loss._term_of(study.y[None], weight[None])
        rows = prediction[None]
        unit = columns / sizes
        score = term.score(rows, rows)
        values, vectors = torch.linalg.eigh(
            study.n * term.hessian_times(unit.T[None], rows, score, rows)[0] @ unit
        )
        is_kept = values > 1e-12 * values[-1]
        roots = values[is_kept].sqrt()
        vectors = vectors[:, is_kept]
        self.directions = unit @ vectors / roots
        self.at = (loss, study.y[None], rows, weight)
        root = (vectors * roots).T * sizes
        residual = -study.n * (weight * score[0]) @ self.directions
        super().__init__(study, root[:, : study.p], root[:, study.p :], residual)

    def contributions(self, influence: Tensor) -> Tensor:
        """The corrections' derivatives in the log of each weight."""
        loss, y, rows, weight = self.at
        with torch.inference_mode(False), torch.enable_grad():
            weights = weight.repeat(len(influence), 1).requires_grad_()
            gradient = weights * loss._term_of(y.clone(), weights).score(rows.clone(), rows)
            (slopes,) = torch.autograd.grad((gradient * (influence @ self.directions.T)).sum(), weights)
        return -self.n * weight * slopes
