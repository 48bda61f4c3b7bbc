"""A start for Huber's loss or a free scale near a linear program, by a primal-dual interior-point method.

There the support is about as large as the count of inliers, and methods that change a pattern take a step
for each change. This one takes about twenty in all. With the score u and the
L1 term's dual v, the optimality conditions pair each bound with what it pushes back:

    A'W u + v + ridge x + C nu = 0        C'x = 0
    |v| <= l1      pushes x
    |u| <= knee    pushes the mean shift, rows - scale u
    scale >= 0     pushes (1 - sum_i w_i u_i²) / 2

Each push times its bound's slack is held at `barrier`, which falls towards 0.
"""

import torch
from torch import Tensor

from ...prox._scalar import nonzero_or_one
from ...terms.base import times
from ..form import Form, Point
from .smooth import SmoothForm
from .system import support_system

_MOST_STEPS = 40
# Below this the system is too ill conditioned, and the pattern has long been clear.
_LAST_BARRIER = 1e-12
_TO_THE_BOUND = 0.99


def interior_start(form: Form, smooth: SmoothForm) -> Point:
    """A point near the solution, with exact zeros."""
    (width, n), loss, count = smooth.shape, smooth.loss, len(smooth)
    # The scores' mean square is at most 1, so least squares may as well have this knee.
    knee = 2 * nonzero_or_one(loss.mass).rsqrt() if loss.knee is None else loss.knee
    design = smooth.block.dense().matrix.expand(count, -1, -1)
    border = torch.constant_pad_nd(smooth.constraint, (0, 0, 0, 1)).expand(count, -1, -1)
    is_penalised, x = smooth.l1 > 0, torch.zeros_like(smooth.l1)
    multiplier = x.new_zeros(count, border.shape[2])
    scale = loss.first_scale(smooth.strength).expand(count, 1)
    is_free = torch.constant_pad_nd(torch.ones_like(is_penalised), (0, 1), loss.has_free_scale)
    # v and u side by side. A variable without an L1 term gets a bound that nothing uses.
    bounds = torch.cat([torch.where(is_penalised, smooth.l1, 1.0), knee.expand(count, n)], 1)
    duals = torch.zeros_like(bounds)
    # Slacks and pushes: of the upper bounds, of the lower bounds, and of the scale. A row counts for 1/n.
    slacks = torch.cat([bounds, bounds, torch.ones_like(scale)], 1)
    shares = torch.constant_pad_nd(x.new_full((1, n), n), (width, 0), 1.0)
    shares = torch.constant_pad_nd(shares.repeat(1, 2), (0, 1), 1.0)
    barrier = smooth.strength.clamp(1e-3, 1 / n)
    pushes = barrier * shares / slacks
    is_going = torch.ones_like(barrier, dtype=torch.bool)
    for step in range(_MOST_STEPS):
        if step >= 12 and step % 2 == 0 and not is_going.any():
            break
        aims, stiffness = barrier * shares / slacks, pushes / slacks
        centres, gives = _net(aims, -1), _net(stiffness, 1)
        v, u = duals.split([width, n], 1)
        # Eliminating the duals leaves Newton's system of a smooth problem, with the scale as one more column.
        softness = torch.cat([is_penalised / gives[:, :width], 1 / (gives[:, width:] + scale)], 1)
        misses = softness * (torch.cat([x, smooth.rows(x) - scale * u], 1) - centres)
        weighted = loss.mass * u
        on_x = smooth.gradient(x, u + misses[:, width:], multiplier) + v + misses[:, :width]
        on_scale = (0.5 - aims[:, -1:]) - (weighted * (u / 2 + misses[:, width:])).sum(1, keepdim=True)
        columns = torch.cat([design, -u.unsqueeze(1)], 1)
        ridge = softness[:, :width] if smooth.ridge is None else softness[:, :width] + smooth.ridge
        curved = columns * (loss.mass * softness[:, width:]).unsqueeze(1)
        system = support_system(columns, curved, torch.cat([ridge, stiffness[:, -1:]], 1), border)
        solution = system.solve(-torch.cat([on_x, on_scale, smooth.gap(x)], 1).unsqueeze(1), is_free)[:, 0]
        move, growth, change = solution.nan_to_num(0.0, 0.0, 0.0).split([width, 1, border.shape[2]], 1)

        dual_moves = misses + softness * torch.cat([move, times(solution[:, : width + 1], columns)], 1)
        slack_moves = torch.cat([-dual_moves, dual_moves, growth], 1)
        push_moves = aims - pushes - stiffness * slack_moves
        fastest = torch.minimum(slack_moves / slacks, push_moves / pushes).amin(1, keepdim=True)
        length = _TO_THE_BOUND / (-fastest).clamp_min(_TO_THE_BOUND) * is_going
        x, scale, multiplier = x + length * move, scale + length * growth, multiplier + length * change
        duals, slacks = duals + length * dual_moves, slacks + length * slack_moves
        pushes = pushes + length * push_moves
        # After a long step the point is well centred, and the barrier may fall far.
        reached = (slacks * pushes / shares).mean(1, keepdim=True)
        barrier, is_going = reached * ((1 - length).square() + 0.03), reached > _LAST_BARRIER
    # A coefficient is 0 where its dual is farther from its bound than it is from 0.
    v, u = duals.split([width, n], 1)
    is_zero = is_penalised & (x.abs() < 1 - v.abs() / bounds[:, :width])
    point = smooth.as_point(form, x.masked_fill(is_zero, 0), u, multiplier)
    return point.map(lambda values: values.nan_to_num(0.0, 0.0, 0.0))


def _net(values: Tensor, sign: int) -> Tensor:
    """The values of the upper bounds, plus `sign` times those of the lower ones."""
    upper, lower = values[:, :-1].chunk(2, 1)
    return upper.add(lower, alpha=sign)
