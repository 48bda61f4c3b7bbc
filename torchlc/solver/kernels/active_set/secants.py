"""The limited-memory BFGS correction of a factor that has gone stale.

A likelihood's Hessian changes with every step, and a new factor costs many steps. While the support stays
the same, the last moves and their changes of the gradient make up for most of the difference.
"""

from ..linalg.vectors import add_scaled, dot
from ..memory.workspace import MEMORY, Work
from ..runtime.compiler import kernel


@kernel
def remember(work: Work) -> None:
    """Keep the last step."""
    secants = work.secants
    point = work.point
    step = work.step
    size = work.support.size
    slot = secants.count % MEMORY
    move = secants.moves[slot]
    change = secants.changes[slot]
    for place in range(size):
        variable = work.support.variables[place]
        move[place] = point.x[variable] - step.x_before[variable]
        change[place] = point.residual[variable] - step.residual_before[variable]
    for c in range(len(point.multiplier)):
        move[size + c] = point.multiplier[c] - step.multiplier_before[c]
    secants.products[slot] = dot(move, change, 0, size)
    secants.count = secants.count + 1 if secants.products[slot] > 0 else 0


@kernel
def before_solving(work: Work) -> None:
    """Take out of the step's right-hand side what the remembered steps explain."""
    secants = work.secants
    move = work.step.move
    size = work.support.size
    for pair in range(secants.count - 1, max(secants.count - MEMORY, 0) - 1, -1):
        slot = pair % MEMORY
        secants.shares[slot] = dot(secants.moves[slot], move, 0, size) / secants.products[slot]
        add_scaled(move, -secants.shares[slot], secants.changes[slot], 0, size)


@kernel
def after_solving(work: Work) -> None:
    """Add the remembered steps to the move and to the multiplier's change."""
    secants = work.secants
    move = work.step.move
    change = work.factor.change
    size = work.support.size
    for pair in range(max(secants.count - MEMORY, 0), secants.count):
        slot = pair % MEMORY
        share = secants.shares[slot] - dot(secants.changes[slot], move, 0, size) / secants.products[slot]
        add_scaled(move, share, secants.moves[slot], 0, size)
        for c in range(len(change)):
            change[c] += share * secants.moves[slot, size + c]
