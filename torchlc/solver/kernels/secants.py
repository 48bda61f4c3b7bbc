"""The limited-memory BFGS correction of a factor that has gone stale.

A likelihood's Hessian changes with every step, and a new factor costs many steps. While the support stays
the same, the last moves and their changes of the gradient make up for most of the difference.
"""

from .compiling import kernel
from .records import MEMORY, Work
from .vectors import add_scaled, dot


@kernel
def remember(work: Work) -> None:
    """Keep the last step."""
    state, size = work.state, work.state.size
    slot = state.n_pairs % MEMORY
    move, change = work.pair_moves[slot], work.pair_changes[slot]
    for place in range(size):
        variable = work.support[place]
        move[place] = work.x[variable] - work.before[variable]
        change[place] = work.residual[variable] - work.residual_before[variable]
    for c in range(len(work.multiplier)):
        move[size + c] = work.multiplier[c] - work.multiplier_before[c]
    work.pair_factors[0, slot] = dot(move, change, 0, size)
    state.n_pairs = state.n_pairs + 1 if work.pair_factors[0, slot] > 0 else 0


@kernel
def before_solving(work: Work) -> None:
    """Take out of the right-hand side in `move` what the remembered steps explain."""
    size, count = work.state.size, work.state.n_pairs
    for pair in range(count - 1, max(count - MEMORY, 0) - 1, -1):
        slot = pair % MEMORY
        share = dot(work.pair_moves[slot], work.move, 0, size) / work.pair_factors[0, slot]
        work.pair_factors[1, slot] = share
        add_scaled(work.move, -share, work.pair_changes[slot], 0, size)


@kernel
def after_solving(work: Work) -> None:
    """Add the remembered steps to `move` and `change`."""
    size, count = work.state.size, work.state.n_pairs
    for pair in range(max(count - MEMORY, 0), count):
        slot = pair % MEMORY
        overlap = dot(work.pair_changes[slot], work.move, 0, size) / work.pair_factors[0, slot]
        share = work.pair_factors[1, slot] - overlap
        add_scaled(work.move, share, work.pair_moves[slot], 0, size)
        for c in range(len(work.change)):
            work.change[c] += share * work.pair_moves[slot, size + c]
