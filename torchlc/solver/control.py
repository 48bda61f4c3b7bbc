"""The decisions between Newton steps on the support: whose step stands, who goes on, and how boldly.

They are a few numbers for each member, so they are made on the host, from one transfer in each step.
"""

from dataclasses import dataclass, fields

import numpy as np

# Going on to this share of the tolerance makes the result exact to rounding.
POLISH = 1e-2
# So many parts may enter in one step, beyond half of those that are active.
_FIRST_TRUST = 10
# With less trust than this a member is cautious.
_BOLD = 2
# A member whose steps have been shortened to this gives up.
_HOPELESS = 1e-4
# The objective may rise by this share, which is its rounding.
_ROUNDING = 1e-14


@dataclass
class Control:
    """Arrays (B,). `trust` is how many parts may enter, and `length` the share of a step that is taken."""

    error: np.ndarray
    objective: np.ndarray
    gap: np.ndarray
    n_active: np.ndarray
    n_wanted: np.ndarray
    capacity: np.ndarray
    trust: np.ndarray
    length: np.ndarray
    n_entering: np.ndarray
    n_iter: np.ndarray
    is_cautious: np.ndarray
    is_going: np.ndarray

    @classmethod
    def start(cls, summary: np.ndarray, capacity: np.ndarray) -> "Control":
        """`summary` (5, B) has the first five fields. `capacity` is the largest regular support."""
        error, objective, gap, n_active, n_wanted = summary
        one, yes = np.ones_like(error), np.ones(len(error), dtype=bool)
        # A first step that fills much of the capacity is mostly undone again.
        trust = np.floor(capacity / 4).clip(_BOLD, _FIRST_TRUST) + n_active // 2
        return cls(
            error, objective, gap, n_active, n_wanted, capacity * one, trust, one, 0 * one, 0 * one, ~yes, yes
        )

    def take(self, members: np.ndarray) -> "Control":
        return Control(*(getattr(self, field.name)[members] for field in fields(self)))

    def plan(self) -> np.ndarray:
        """The size of each member's next system."""
        allowed = np.minimum(self.trust, self.capacity - self.n_active)
        self.is_cautious = (allowed < _BOLD) & self.is_going
        self.n_entering = np.minimum(self.n_wanted - self.n_active, allowed.clip(1) // 1) * self.is_going
        return self.n_active + self.n_entering

    def review(self, summary: np.ndarray, tol: float) -> np.ndarray:
        """Take in the points after a step. Returns the members that must go back."""
        going, error, objective = self.is_going, summary[0], summary[1]
        # A point off the constraint can lie below the optimum.
        slack = _ROUNDING * (np.abs(self.objective) + 1e-2) + 10 * self.gap
        stands = np.where(
            going,
            (objective <= self.objective + slack) | (error <= tol),
            error <= self.error.clip(POLISH * tol),
        )
        # Where rounding is above the polish, a second try at a certified point is as good as it gets.
        is_settled = (self.error <= tol) & ((error <= tol) | ~stands)
        has_fallen = objective + slack < self.objective
        # Where all that enter are dropped again, the multiplier can swing between them for ever.
        has_stalled = ~has_fallen & (error > 0.9 * self.error) & (error > tol) & ~self.is_cautious
        old = (self.error, self.objective, self.gap, self.n_active, self.n_wanted)
        kept = summary if stands.all() else np.where(stands, summary, old)
        self.error, self.objective, self.gap, self.n_active, self.n_wanted = kept
        more = np.minimum(2 * self.trust.clip(0.5), _FIRST_TRUST + self.n_active // 2)
        # A step of no length has only dropped a part, and earns no trust.
        more = np.where(self.is_cautious & ~has_fallen, self.trust, more)
        self.trust = np.where(stands & ~has_stalled, more, np.minimum(self.trust, self.n_entering) / 4)
        self.length = np.where(
            stands, (4 * self.length).clip(max=1), self.length / (1 + 3 * self.is_cautious)
        )
        self.n_iter = self.n_iter + going
        self.is_going = going & ~is_settled & ~(self.error <= POLISH * tol) & (self.length > _HOPELESS)
        return ~stands
