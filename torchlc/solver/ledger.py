"""The best point of each member so far, and which members are still open."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._support.batched import Batched
from .form import Point


@dataclass
class Outcome(Batched):
    """A regular member has a unique solution that `SupportSystem` can differentiate. A tied one has many."""

    point: Point
    residual: Tensor
    n_iter: Tensor
    is_regular: Tensor
    is_tied: Tensor
    # Whether the general method had a part in it.
    is_general: Tensor

    @staticmethod
    def of(point: Point, residual: Tensor, n_iter: Tensor) -> "Outcome":
        no = torch.zeros_like(n_iter, dtype=torch.bool)
        return Outcome(point, residual, n_iter, no, no, no)

    def improved(self, members: Tensor, other: "Outcome") -> "Outcome":
        """With the points of `other`, a second try at `members`, where they are better."""
        better = (other.residual <= self.residual[members]).nonzero().squeeze(1)
        merged = self.put(members[better], other.map(lambda values: values[better]))
        merged.n_iter = self.n_iter.index_add(0, members, other.n_iter)
        return merged


class Ledger:
    """Keeps results while finished members drop out of the batch."""

    def __init__(self, start: Point, tol: float) -> None:
        self.tol = tol
        self.members = torch.arange(len(start.x), device=start.x.device)
        errors = start.x.new_full(self.members.shape, torch.inf)
        self.outcome = Outcome.of(start, errors, torch.zeros_like(self.members))

    @property
    def is_closed(self) -> bool:
        return not len(self.members)

    def count(self, iterations: Tensor | int) -> None:
        self.outcome.n_iter[self.members] += iterations

    def record(
        self,
        point: Point,
        error: Tensor,
        iterations: Tensor | int,
        done: Tensor | None = None,
        preferred: Tensor | bool = False,
    ) -> Tensor | None:
        """Keep `point` where it is the best yet or `preferred`, and close the members that are `done`.

        By default those are the certified ones. Returns the positions of those that go on, or None if all do.
        """
        self.count(iterations)
        best = self.outcome
        errors = best.residual[self.members]
        is_better = (error < errors) | preferred
        kept = point.where(is_better.unsqueeze(1), best.point.take(self.members))
        best.point = best.point.put(self.members, kept)
        best.residual = best.residual.index_copy(0, self.members, torch.where(is_better, error, errors))
        going = (~(error <= self.tol if done is None else done)).nonzero()[:, 0]
        if len(going) == len(self.members):
            return None
        self.members = self.members[going]
        return going

    def reopen(self, members: Tensor) -> Tensor:
        """Open exactly those of `members` that are not certified, and return their positions."""
        going = (self.outcome.residual[members] > self.tol).nonzero()[:, 0]
        self.members = members[going]
        return going
