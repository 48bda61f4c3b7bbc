"""The first stages of `driver.py` for one small fit of the default model, in as few operations as can be.

There the time goes to dispatching operations, not to arithmetic. So this repeats `splitting.py` and
`pattern.py` without their batches, padding and masks, and with scalars in Python. Whatever is irregular,
such as a scale of 0, duplicate columns or an empty model, is left to the general code.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch import constant_pad_nd as pad

from ..terms.norms import AbsoluteTerm
from ..terms.perspective import PerspectiveTerm
from .driver import PATTERN_STAGES, SMALL, WARM_PATTERN
from .form import ZERO, Form, Point
from .options import Settings
from .pattern import LEAST_PIVOT, LEAST_SCALE, SLACK, has_closed_form
from .splitting import CONSTRAINT_METRIC, FREE_METRIC, PENALTY_STEP


class Solution(NamedTuple):
    """`ratio` (n,) is the residual over the scale; clipped at rho, it is the score."""

    x: Tensor
    ratio: Tensor
    score: Tensor
    gradient: Tensor
    multiplier: Tensor
    sigma: float
    objective: float
    residual: float


def solve_single(form: Form, settings: Settings, start: Point | None) -> tuple[Solution, int] | None:
    """The certified solution and the iterations that it took, or None."""
    term, last = form.blocks[0].term, form.blocks[-1].operator
    if not (
        settings.finish
        and len(form) == 1
        and form.strength.is_cpu
        and has_closed_form(form)
        and getattr(term, "fixed", None) is None
        and (last is None or last.shape[-1] == 1)
        and form.size * form.n_rows <= SMALL
    ):
        return None
    single, spent = _Single(form, settings), 0
    for count, rounds, _ in PATTERN_STAGES if start is None else (WARM_PATTERN, *PATTERN_STAGES):
        if spent + count + rounds > settings.max_iter:
            break
        guess = single.iterate(count) if count or start is None else (start.x[0], start.duals[0][0], 1.0)
        solution, used = single.finish(*guess, rounds)
        spent += count + used
        if solution is not None and solution.residual <= settings.tol:
            return solution, spent
    return None


class _Single:
    """`operator` (d, n + K) is the design beside the constraint, and `rho` is infinite for least squares."""

    def __init__(self, form: Form, settings: Settings) -> None:
        loss, penalty, *others = form.blocks
        assert isinstance(loss.term, PerspectiveTerm) and isinstance(penalty.term, AbsoluteTerm)
        assert loss.operator is not None and loss.offset is not None
        self.form, self.settings, self.strength = form, settings, form.strength.item()
        self.y, self.mass, self.n_constraints = loss.offset[0], loss.term.mass[0], len(others)
        self.rho = math.inf if loss.term.rho is None else loss.term.rho.item()
        self.level = pad(penalty.term.level[0], (0, form.size - form.n_parts))
        self.operator = torch.cat([b.operator for b in form.blocks if b.operator is not None], -1)[0]
        self.state: Tensor | None = None

    def _factorise(self) -> Tensor:
        """Sets up the projection ``x + left right (rows - A x)``, and returns the first state."""
        form, gamma, extra = self.form, self.settings.gamma, (0, self.n_constraints)
        step = PENALTY_STEP / (min(max(self.strength, 1e-4), 0.5) if self.strength else 1e-2)
        loss_step = float(form.blocks[0].term.splitting_step(form.strength))
        metric = pad(self.mass * (step / loss_step), extra, CONSTRAINT_METRIC)
        inertia = pad(self.y.new_ones(form.n_parts), (0, form.size - form.n_parts), FREE_METRIC)
        is_tall = form.size <= len(metric)
        outer = self.operator * metric if is_tall else self.operator / inertia[:, None]
        gram = outer @ self.operator.T if is_tall else self.operator.T @ outer
        gram.diagonal().add_(inertia if is_tall else metric.clamp_min(1e-30).reciprocal_())
        inverse = torch.cholesky_inverse(torch.linalg.cholesky_ex(gram)[0].nan_to_num_(1.0))
        self.left, self.right = (inverse, outer) if is_tall else (outer, inverse)
        self.step, self.width, self.offset = gamma * loss_step, 1.0, pad(self.y, extra)
        self.bound = pad(
            pad(self.level * (gamma * step), (0, len(self.y)), self.step * self.rho), extra, math.inf
        )
        return pad(-self.offset, (form.size, 0))

    def iterate(self, count: int) -> tuple[Tensor, Tensor, float]:
        """Douglas-Rachford on one vector: x, the residuals, the constraint. The scale lags by one step."""
        v = self.state = self._factorise() if self.state is None else self.state
        size, n, step, mu = self.form.size, len(self.y), self.step, self.settings.mu
        gain, push, reflection = torch.ones_like(v), torch.empty_like(v), torch.empty_like(v)
        v_x, v_rows, x, rows = v[:size], v[size:], reflection[:size], reflection[size:]
        loss_gain, loss_push = gain[size : size + n], push[size : size + n]
        lower, transposed = -self.bound, self.operator.T
        for done in range(count + 1):
            loss_gain.fill_(step / self.width)
            torch.mul(v, gain, out=push).clamp_(lower, self.bound)
            if done == count:
                break
            energy = (loss_push * self.mass).dot(loss_push).item()
            self.width = max(step, self.width * math.sqrt(energy) / step)
            torch.add(v, push, alpha=-2, out=reflection)
            x.addmv_(self.left, self.right.mv(rows.add_(self.offset).addmv_(transposed, x, alpha=-1)))
            v.lerp_(push, mu)
            v_x.add_(x, alpha=mu)
            v_rows.addmv_(transposed, x, alpha=mu).sub_(self.offset, alpha=mu)
        return v_x - push[:size], loss_push / step, max(self.width - step, 1e-3)

    def finish(self, x: Tensor, score: Tensor, sigma: float, rounds: int) -> tuple[Solution | None, int]:
        """The solution of the first pattern that needs no correction, and the rounds that were used."""
        mass, level, rho, n = self.mass, self.level, self.rho, len(self.y)
        signs, unpenalised, weight, room = x.sign(), level.logical_not(), mass, 1.0
        outside = (score * (SLACK / rho)).trunc_().sign_() if rho < math.inf else None
        for count in range(1, rounds + 1):
            active = signs.logical_or(unpenalised)
            columns = active.nonzero().view(-1)
            if not 0 < (size := len(columns)) <= n:
                break
            picked, force = self.operator.index_select(0, columns), level * signs
            design, border, pull = picked[:, :n], picked[:, n:], force.index_select(0, columns)
            if outside is not None:
                pulling = mass * outside
                weight, room = (
                    mass.addcmul(pulling, outside, value=-1),
                    1 - rho**2 * pulling.dot(outside).item(),
                )
                pull.addmv_(design, pulling, alpha=rho)
            weighted = design * weight
            top = torch.column_stack([weighted.mm(design.T), border, weighted.mv(self.y), pull])
            system = torch.cat([top, pad(border.T, (0, self.n_constraints + 2))])
            factors, pivots, _ = torch.linalg.lu_factor_ex(system[:, :-2])
            if not min(map(abs, factors.diagonal().tolist())) > LEAST_PIVOT:
                break
            solution = torch.linalg.lu_solve(factors, pivots, system[:, -2:]).T
            fits = solution[:, :size].mm(design)
            base, drift = fits.unbind()
            base.sub_(self.y)
            (energy, _), (_, spent) = (fits * weight).mm(fits.T).tolist()
            sigma = math.sqrt(energy / (room - spent)) if room > spent else 1.5 * sigma
            if not sigma > LEAST_SCALE:
                break
            # Both are over sigma: the coefficients with the multiplier, and the residuals.
            both, ratio = solution[0].div(sigma).sub_(solution[1]), base.div_(sigma).sub_(drift)
            x = torch.zeros_like(signs).index_add_(0, columns, both[:size], alpha=sigma)
            score, is_settled = ratio, room > spent
            if outside is not None:
                beyond = (ratio / (rho * SLACK)).trunc_().sign_()
                is_settled = is_settled and not (beyond - outside).abs_().dot(mass).item()
                score = ratio.clamp(-rho, rho) if is_settled else ratio.lerp(outside * rho, outside.abs())
                # An outlier that changes sides is an inlier first.
                outside = beyond.mul_(beyond * outside >= 0)
            pulls = mass * score
            gradient = self.operator.mv(torch.cat([pulls, both[size:]]))
            excess = gradient.clamp(-level, level).sub_(gradient)
            kept = signs * (x * signs > -ZERO)
            entering = excess.hardshrink(ZERO * self.strength).sign_()
            previous, signs = signs, torch.where(active, kept, entering)
            if is_settled and not (signs - previous).abs_().dot(level).item():
                violations = torch.cat(
                    [torch.where(active, gradient + force, excess), x @ self.operator[:, n:]]
                )
                dual_size = min(1.0, max(self.strength, pulls.norm(1).item())) if self.strength else 1.0
                error = max(violations.abs_().max().item() / dual_size, abs(pulls.dot(score).item() - 1))
                value = sigma * pulls.dot(ratio).item() + force.dot(x).item()
                return Solution(
                    x.hardshrink(ZERO), ratio, score, gradient, both[size:], sigma, value, error
                ), count
        return None, count
