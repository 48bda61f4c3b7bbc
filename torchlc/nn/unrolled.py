"""A fixed number of Douglas-Rachford iterations, as one static graph."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from .._support.checks import (
    as_float,
    as_labels,
    check_choice,
    check_count,
    check_finite,
    check_nonnegative,
    check_positive,
    check_shape,
)
from .._support.component import store
from .._support.groups import Groups, codes_of
from .._support.precision import is_under_autocast, without_autocast
from ..losses import Blocks, Huber, LeastSquares, Logistic, Loss, Multinomial, _as_loss
from ..penalties import L1, Penalty, Ridge, _as_penalty
from ..penalties.summands import Summand
from ..prox.dual_norms import zero_sum_dual_norm
from ..solver.douglas_rachford import PENALTY_STEP, State, step
from ._unrolled_losses import Samples, StandardLoss, check_has_prox, standard_loss, units_of
from ._unrolled_splitting import (
    Design,
    StandardPenalty,
    box_of,
    standard_penalties,
    typical_weight,
)
from ._unrolled_table import FactorisedDesign
from ._versioned import Versioned

_RELAXATION = 1.7
# Rounds of the search for lambda_max, each of which about doubles its digits.
_NORM_ROUNDS = 5
_RIDGE = Ridge()
_NO_RATIO = (
    "lam_ratio needs lambda_max, which a static graph does not have {}. Pass lam, or use LogContrastLayer."
)


class UnrolledLogContrast(Versioned):
    """Approximates ``solve(X, y, lam, loss=loss, penalty=penalty, ...)`` in `n_iter` Douglas-Rachford steps.

    It has static shapes, computes in X's dtype, and never reads a value on the host. So it checks no value,
    and certifies nothing: ask for the residual. With a point v and its prox z for each term, iteration k is::

        x = the model that meets the constraints, and whose rows are nearest to 2 z - v
        v = v + relaxation_k (the rows of x - z)
        z = prox_{step_k f}(v)

    Args:
        lam: A positive number; 0.2 if neither it nor `lam_ratio` is given.
        loss: Any loss that has a prox, or a free scale: all built-in ones but Cox's, `MultiTask` and tied
            `Blocks`. Labels need ``Multinomial(K)``, since a static graph cannot count their classes.
        penalty: Any penalty, with sums, multiples, operators and bounds.
        constraints: "zero-sum", None, or C (..., p, K), which may be redundant.
        lam_ratio: In place of `lam`, a share of each member's own `lambda_max`. It is for least squares,
            Huber, logistic and multinomial, with L1 weights above 0 and a zero sum or no constraint.
        weights: (..., p), short for ``penalty=L1(weights)``.
        ridge: Adds ``ridge * Ridge()`` to the penalty.
        learn_lam: Learn the parameter `log_lam`, or with `lam_ratio` its logit, `logit_ratio`.

    Attributes:
        log_steps: (n_iter,), a parameter. It starts at 0, for the steps that suit the data.
        logit_relaxations: (n_iter,), a parameter. A relaxation is twice its sigmoid.
    """

    log_lam: Tensor
    logit_ratio: Tensor
    weights: Tensor
    constraints: Tensor
    # The defaults for pickles of earlier releases.
    has_ratio = False
    has_weights = False
    has_constraints = False

    def __init__(
        self,
        n_iter: int = 40,
        lam: float | None = None,
        loss: str | Loss = "ls",
        *,
        penalty: str | Penalty = "l1",
        constraints: Any = "zero-sum",
        lam_ratio: float | None = None,
        weights: Any = None,
        ridge: float = 0.0,
        learn_lam: bool = False,
        intercept: bool = True,
    ) -> None:
        super().__init__()
        check_count("n_iter", n_iter)
        if not 0 <= ridge < math.inf:
            raise ValueError(f"ridge must be a finite number of 0 or more, not {ridge!r}.")
        self.n_iter = n_iter
        self.ridge = ridge
        self.intercept = intercept
        self.loss = _as_loss(loss)
        self.penalty = _as_penalty(penalty)
        check_has_prox(self.loss)
        for summand in self.penalty._summands():
            summand.penalty._check_formula()
        self._store_constraints(constraints)
        if weights is not None:
            self._store_weights(weights)
        self.log_steps = nn.Parameter(torch.zeros(n_iter))
        self.logit_relaxations = nn.Parameter(
            torch.full((n_iter,), math.log(_RELAXATION / (2 - _RELAXATION)))
        )
        self._store_level(lam, lam_ratio, learn_lam)

    def _store_constraints(self, constraints: Any) -> None:
        self.zero_sum = isinstance(constraints, str)
        if self.zero_sum:
            check_choice("constraints", constraints, ["zero-sum"])
        elif constraints is not None:
            check_shape("constraints", matrix := as_float("constraints", constraints), p=None, K=None)
            check_finite("constraints", matrix)
            store(self, "constraints", constraints)
            self.has_constraints = True

    def _store_weights(self, weights: Any) -> None:
        if (
            type(self.penalty) is not L1
            or self.penalty.weights is not None
            or self.penalty._operator() is not None
        ):
            raise ValueError("weights and penalty both set the penalty. Put the weights into the penalty.")
        values = as_float("weights", weights)
        check_shape("weights", values, p=None)
        check_finite("weights", values.clamp_max(1))
        check_nonnegative("weights", values)
        store(self, "weights", weights)
        self.has_weights = True

    def _store_level(self, lam: float | None, lam_ratio: float | None, is_learned: bool) -> None:
        if lam is not None and lam_ratio is not None:
            raise ValueError("lam and lam_ratio both set the penalty's level. Pass one of them.")
        self.has_ratio = lam_ratio is not None
        name, level = ("lam", 0.2 if lam is None else lam) if lam_ratio is None else ("lam_ratio", lam_ratio)
        if not 0 < level < math.inf:
            raise ValueError(f"{name} must be a positive number, not {level!r}.")
        if self.has_ratio:
            self._check_ratio()
        # A fixed lambda is a number, which keeps its precision in every dtype.
        self.fixed_lam = None if is_learned else float(level)
        if is_learned and self.has_ratio:
            if level >= 1:
                raise ValueError(f"lam_ratio is {level}, where the model is empty. Start below 1.")
            self.logit_ratio = nn.Parameter(torch.tensor(math.log(level / (1 - level))))
        elif is_learned:
            self.log_lam = nn.Parameter(torch.tensor(math.log(level)))

    def _check_ratio(self) -> None:
        if not isinstance(self.loss, LeastSquares | Huber | Logistic | Multinomial):
            raise ValueError(_NO_RATIO.format(f"for {type(self.loss).__name__}"))
        if self.has_constraints:
            raise ValueError(_NO_RATIO.format("under a matrix of constraints"))
        probe = torch.ones(1, dtype=torch.float64, device="cpu")
        summands = self._summands(probe)
        kinds = {type(summand.penalty) for summand in summands}
        if kinds - {Ridge} != {L1} or not all(summand.is_plain for summand in summands):
            raise ValueError(_NO_RATIO.format("for a penalty other than L1 with a ridge"))
        weights = self._l1_weights(probe)
        check_positive("weights", weights)
        if (weights > 1e300).any():
            raise ValueError(_NO_RATIO.format("with infinite weights"))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Earlier releases kept the loss as a few numbers."""
        super().__setstate__(state)
        if "loss" in self._modules:
            return
        if state.get("is_multinomial"):
            self.loss = Multinomial(state["n_classes"])
        elif state["is_logistic"]:
            self.loss = Logistic()
        else:
            self.loss = Huber(state["rho"], state["scale"]) if state["rho"] else LeastSquares(state["scale"])
        self.penalty = L1()

    def forward(
        self,
        X: Tensor,
        y: Tensor,
        sample_weight: Tensor | None = None,
        *,
        covariates: Tensor | None = None,
        scale_groups: Any = None,
        offset: Tensor | None = None,
        return_residual: bool = False,
    ) -> tuple[Tensor, ...]:
        """X (..., n, p), y and `sample_weight` (..., n) give coef (..., p) and the intercept (...).

        With `covariates` (..., n, q), their coefficients (..., q) follow. `scale_groups` (n,) and `offset`
        (..., n) are as in `solve`. For K classes y is integer labels (..., n) or probabilities (..., n, K),
        and the results have a dimension for the classes: coef is (..., K, p).

        The residual (...) comes last. It is the last iteration's distance from a fixed point, relative to
        the size of the standardised data, and 0 at the solution. Under autocast the work is in float32.
        """
        if not isinstance(X, Tensor) or not X.is_floating_point() or not isinstance(y, Tensor):
            raise TypeError(
                "X must be a floating-point tensor of log-ratios, and y a tensor. See torchlc.clr."
            )
        check_shape("X", X, n=None, p=None)
        if self.has_ratio and not (covariates is None and scale_groups is None and offset is None):
            raise ValueError(_NO_RATIO.format("with covariates, scale groups or an offset"))
        if is_under_autocast(X.device) and X.dtype != torch.float64:
            X = X.float()
        with without_autocast(X.device):
            weight = _weights(sample_weight, X)
            rows = _counted(self._responses(y, X), weight)
            samples = Samples(rows, weight, self._groups(scale_groups, X), self.intercept)
            design = self._design(X, covariates, weight)
            found = self._fit(design, samples, self._offset(offset, samples))
        return self._results(*found, covariates is not None, return_residual)

    def for_table(self, X: Tensor) -> "UnrolledForTable":
        """A module for many outcomes on one X (n, p): ``coef, intercept = module(y)``, with y (..., n).

        X is factorised here, once. The module gives this layer's results by products and elementwise
        operations alone, so it exports to ONNX. It holds this layer, so training either one trains both.
        X, the constraints and the penalty's operators are taken as they are now, and get no gradient.
        """
        return UnrolledForTable(self, X)

    def _results(
        self, coef: Tensor, slopes: Tensor, residual: Tensor, has_covariates: bool, return_residual: bool
    ) -> tuple[Tensor, ...]:
        if isinstance(self.loss, Multinomial):
            slopes = slopes - slopes.mean(-2, keepdim=True)
        else:
            coef = coef.squeeze(-2)
            slopes = slopes.squeeze(-2)
        found = [coef, slopes[..., 0]]
        found += [slopes[..., 1:]] if has_covariates else []
        return (*found, residual) if return_residual else tuple(found)

    def _responses(self, y: Tensor, X: Tensor) -> Tensor:
        """y as (..., K, n), for K classes or 1."""
        n = X.shape[-2]
        if not isinstance(self.loss, Multinomial):
            check_shape("y", y, n=n)
            return y.unsqueeze(-2)
        classes = self.loss.classes
        count = len(classes) if isinstance(classes, list) else classes
        if y.ndim >= X.ndim or (y.is_floating_point() and y.ndim > 1 and y.shape[-1] != n):
            check_shape("y", y, n=n, K=count)
            return y.mT
        if count is None:
            raise ValueError(
                "y is labels, whose classes a static graph cannot count. Pass loss=torchlc.Multinomial(K), "
                "or probabilities with as many dimensions as X."
            )
        check_shape("y", y, n=n)
        return y.unsqueeze(-2) == torch.arange(count, device=y.device).unsqueeze(-1)

    def _groups(self, labels: Any, X: Tensor) -> Groups:
        n = X.shape[-2]
        if labels is None:
            if isinstance(self.loss, Blocks):
                raise ValueError(
                    "scale_groups must have a label for each loss of Blocks, but none was given."
                )
            return Groups()
        if not self.loss._has_scale:
            name = type(self.loss).__name__
            raise ValueError(f"scale_groups has no meaning for {name}, which has no scale. Leave it out.")
        if not isinstance(labels, Tensor):
            labels = as_labels("scale_groups", labels)[0]
        if labels.shape != (n,):
            raise ValueError(f"scale_groups must have shape ({n},), but has shape {tuple(labels.shape)}.")
        # A static graph cannot count the labels, so it has room for n.
        return Groups(codes_of(labels.to(X.device, torch.long)), n)

    def _offset(self, offset: Tensor | None, samples: Samples) -> Tensor | None:
        if offset is None:
            return None
        count, n = samples.y.shape[-2:]
        if isinstance(self.loss, Multinomial):
            check_shape("offset", offset, n=n, K=count)
            return _counted(offset.mT, samples.weight)
        check_shape("offset", offset, n=n)
        return _counted(offset.unsqueeze(-2), samples.weight)

    def _design(self, X: Tensor, covariates: Tensor | None, weight: Tensor) -> Design:
        n, p = X.shape[-2:]
        free = X.new_full((n, 1), float(self.intercept))
        if covariates is not None:
            check_shape("covariates", covariates, n=n, q=None)
            free = torch.constant_pad_nd(_counted(covariates.mT, weight).mT, (1, 0), float(self.intercept))
        constraints = X.new_full((p, 1), float(self.zero_sum))
        if self.has_constraints:
            check_shape("constraints", self.constraints, p=p, K=None)
            constraints = self.constraints.to(X)
        if self.has_weights:
            check_shape("weights", self.weights, p=p)
        return Design(_counted(X.mT, weight).mT, free, weight, constraints)

    def _summands(self, rows: Tensor) -> list[Summand]:
        summands = self.penalty._summands()
        if self.has_weights:
            summands = [summands[0].times(self.weights.to(rows).nan_to_num(torch.nan))]
        return [*summands, _RIDGE._summands()[0].times(self.ridge)] if self.ridge else summands

    def _l1_weights(self, rows: Tensor) -> Tensor:
        each = [own.factor(rows) * own.row_weights(rows) for own in self._summands(rows) if own.kind == "l1"]
        return sum(each[1:], each[0]).unsqueeze(-2)

    def _level(self, design: Design, loss: StandardLoss) -> Tensor:
        """lam in standard units, (..., 1, 1)."""
        given: Any = self.fixed_lam
        if given is None:
            given = self.logit_ratio.sigmoid() if self.has_ratio else self.log_lam.exp()
            given = given.to(design.spread.dtype).reshape(())
        if not self.has_ratio:
            return given / (design.spread * loss.units.slope)
        gradient = (design.weight * loss.empty_score()) @ design.columns
        weights = self._l1_weights(gradient)
        if self.zero_sum:
            norms = zero_sum_dual_norm(gradient, weights, n_rounds=_NORM_ROUNDS)
        else:
            norms = (gradient.abs() / weights).amax(-1, keepdim=True)
        return given * norms.amax(-2, keepdim=True)

    def _fit(self, design: Design, samples: Samples, offset: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """coef, the slopes of the intercept and the covariates, and the residual."""
        unexplained = samples
        if offset is not None and self.loss._outcome.has_residuals:
            unexplained = Samples(samples.y - offset, samples.weight, samples.groups, samples.is_centred)
        units = units_of(self.loss, unexplained)
        loss = standard_loss(self.loss, samples, units)
        unit = units.spread / design.spread
        penalties = standard_penalties(self._summands(unit), unit)
        level = self._level(design, loss)
        shift = 0.0 if offset is None else offset / units.spread
        coef, coordinates, residual = self._iterate(design, loss, penalties, level, shift)
        box = box_of(self._summands(unit), unit)
        coef = design.feasible(coef) * unit if box is None else design.within(box, coef * unit)
        slopes = design.slopes(coef, units.spread * coordinates)
        return coef, slopes + torch.constant_pad_nd(units.centre, (0, slopes.shape[-1] - 1)), residual

    def _iterate(
        self, design: Design, loss: StandardLoss, penalties: list[StandardPenalty], level: Tensor, shift: Any
    ) -> tuple[Tensor, Tensor, Tensor]:
        strength = (level * typical_weight(penalties)).clamp(1e-3, 0.5)
        penalty_step = PENALTY_STEP / strength
        loss_step = loss.first_step(strength)
        graph = design.graph(penalties, penalty_step / loss_step)
        zero = torch.zeros_like((loss.samples.y + shift)[..., :1] * graph.correction[..., :1, :1])
        widths = [design.columns.shape[-1]] * graph.n_plain + graph.widths
        origin = tuple([zero.expand(*zero.shape[:-1], width) for width in widths])
        state = State(origin, origin)
        last_factor = zero.new_ones(())

        factors = self.log_steps.to(zero.dtype).exp()
        relaxations = 2 * self.logit_relaxations.to(zero.dtype).sigmoid()
        for factor, relaxation in zip(factors.unbind(), relaxations.unbind(), strict=True):
            # v - z is the step times the dual, and the dual is what carries over to a new step.
            points = [z + (factor / last_factor) * (v - z) for v, z in zip(state.v, state.z, strict=True)]
            proxes = [partial(penalty.prox, step=factor * penalty_step * level) for penalty in penalties]
            proxes.append(partial(_shifted_prox, loss, shift, factor * loss_step, state.z[-1]))
            coordinates, state = step(State(tuple(points), state.z), proxes, graph.project, relaxation)
            last_factor = factor

        moves = [(new - old).square() for new, old in zip(state.v, points, strict=True)]
        moves[-1] = design.weight * moves[-1]
        coef = state.z[0]
        for other in state.z[1 : graph.n_plain]:
            coef = coef * (other != 0)
        return coef, coordinates, torch.cat(moves, -1).sum((-2, -1)).sqrt() / relaxation

    def extra_repr(self) -> str:
        name = "lam_ratio" if self.has_ratio else "lam"
        return f"n_iter={self.n_iter}, {name}={self.fixed_lam or 'learned'}, ridge={self.ridge}"


class UnrolledForTable(nn.Module):
    """See `UnrolledLogContrast.for_table`."""

    def __init__(self, layer: UnrolledLogContrast, X: Tensor) -> None:
        super().__init__()
        if not isinstance(X, Tensor) or not X.is_floating_point():
            raise TypeError("X must be a floating-point tensor of log-ratios. See torchlc.clr.")
        if X.ndim != 2:
            raise ValueError(f"X must be one table (n, p), but has shape {tuple(X.shape)}. Call the layer.")
        check_finite("X", X)
        self.layer = layer
        with torch.no_grad(), without_autocast(X.device):
            exact = X.double()
            design = layer._design(exact, None, _weights(None, exact))
            one = exact.new_ones(1, 1)
            penalties = standard_penalties(layer._summands(one), one)
            operators = [own.operator for own in penalties if own.operator is not None]
            if any(matrix.ndim > 2 for matrix in (design.constraints, *operators)):
                raise ValueError("for_table takes no batch of constraints or of operators. Call the layer.")
            self.design = FactorisedDesign(design, penalties).to(X.dtype)

    def forward(self, y: Tensor, *, return_residual: bool = False) -> tuple[Tensor, ...]:
        """y (..., n) gives coef (..., p) and the intercept (...), as the layer does."""
        if not isinstance(y, Tensor):
            raise TypeError(f"y must be a tensor, not {type(y).__name__}.")
        layer = self.layer
        design = self.design
        # Integers are labels, however many leading dimensions they have.
        is_labels = isinstance(layer.loss, Multinomial) and not y.is_floating_point()
        table = design.columns.expand(*y.shape[:-1], -1, -1) if is_labels else design.columns
        with without_autocast(table.device):
            rows = layer._responses(y, table).to(table.dtype)
            samples = Samples(rows, design.weight, layer._groups(None, table), layer.intercept)
            found = layer._fit(design, samples, None)
        return layer._results(*found, False, return_residual)


def _shifted_prox(loss: StandardLoss, shift: Any, size: Tensor, last: Tensor, v: Tensor) -> Tensor:
    if not isinstance(shift, Tensor):
        return loss.prox(v, size, last)
    return loss.prox(v + shift, size, last + shift) - shift


def _weights(given: Tensor | None, X: Tensor) -> Tensor:
    """(..., 1, n), with a sum of 1."""
    n = X.shape[-2]
    if given is None:
        return X.new_ones(1, n) / n
    check_shape("sample_weight", given, n=n)
    # Half precision would overflow in the sum.
    weight = (given / given.amax(-1, keepdim=True)).unsqueeze(-2).to(X.dtype)
    return weight / weight.sum(-1, keepdim=True)


def _counted(rows: Tensor, weight: Tensor) -> Tensor:
    """Rows (..., k, n) in the weights' dtype, with 0 for the samples that have no weight."""
    return torch.where(weight != 0, rows.to(weight.dtype), 0)
