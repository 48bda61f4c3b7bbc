"""The sizes of a workspace. Batches with the same ones can use the same workspace."""

from typing import NamedTuple

import numpy as np

from .records import COX, MULTITASK, REGRESSION, Data

# So many variables enter the factor together, which reads each column once for all of them.
TOGETHER = 12
# A factor of this size takes half a gigabyte.
_LARGEST_FACTOR = 8192
# The inverse of a basis of this size takes 128 MB.
_LARGEST_BASIS = 4096
# With so many classes, the factors of the active-set method soon cost more than all proximal steps.
_MANY_CLASSES = 10


class Sizes(NamedTuple):
    n: int
    columns: int  # the parts, the covariates and the intercept
    classes: int
    constraints: int
    width: int  # of the entries that a part has in them
    scales: int
    groups: int
    at_risk: int  # n for Cox, and else 0
    outcomes: int  # K for several outcomes, and else 0
    basis: int  # n and the constraints, where the simplex method can serve, and else 0
    room: int  # the largest support that is factorised
    hand_over: int  # the largest that the active-set method keeps

    @property
    def variables(self) -> int:
        return self.classes * self.columns

    @property
    def multipliers(self) -> int:
        return self.classes * self.constraints

    @property
    def grouped_columns(self) -> int:
        return self.columns if self.groups else 0

    @property
    def samples_by_class(self) -> int:
        return self.classes * self.n

    @property
    def columns_and_slacks(self) -> int:
        return self.columns + self.basis

    @property
    def tree(self) -> int:
        return 2 * self.at_risk

    @property
    def groups_and_one(self) -> int:
        return self.groups + 1

    @property
    def room_and_one(self) -> int:
        return self.room + 1

    @property
    def room_and_multipliers(self) -> int:
        return self.room + self.multipliers

    @property
    def bytes_touched(self) -> int:
        """About what a workspace comes to touch. Its other pages cost no memory."""
        loaded_columns = self.n * min(self.columns, 3 * self.room)
        return 8 * (
            self.room**2 + self.basis**2 + loaded_columns + 40 * self.classes * (self.n + self.columns)
        )


def sizes_of(data: Data) -> Sizes:
    _, n, p = data.X.shape
    room, hand_over = _factor_sizes(data)
    return Sizes(
        n=n,
        columns=p + data.covariates.shape[2] + 1,
        classes=data.n_classes,
        constraints=data.n_constraints,
        width=data.constraints.shape[2],
        scales=data.scale.shape[1],
        groups=data.group_level.shape[1],
        at_risk=n if data.loss == COX else 0,
        outcomes=data.n_classes if data.loss == MULTITASK else 0,
        basis=n + data.n_constraints if _may_be_linear(data) else 0,
        room=room,
        hand_over=hand_over,
    )


def _may_be_linear(data: Data) -> bool:
    """Whether a scale of 0 makes a linear program in which a good share of the samples is interpolated."""
    _, n, p = data.X.shape
    if data.loss != REGRESSION or n > 4 * p or n + data.n_constraints > _LARGEST_BASIS:
        return False
    return not (data.group_level.size or np.count_nonzero(data.ridge))


def _factor_sizes(data: Data) -> tuple[int, int]:
    _, n, p = data.X.shape
    n_free = data.n_classes * (data.covariates.shape[2] + 1)
    n_variables = data.n_classes * p + n_free
    n_ridges = np.count_nonzero(data.ridge)
    if data.group_level.size or n_ridges == data.ridge.size:
        most = _LARGEST_FACTOR // 4 if data.group_level.size else max(2 * n, 64)
        room = hand_over = min(n_variables, most + n_free, _LARGEST_FACTOR)
    else:
        # Without a ridge, more variables than rows and constraints are dependent; a swap needs a few more.
        most = n_variables if n_ridges else data.n_classes * (n + data.n_constraints) + TOGETHER
        room = min(n_variables, most, _LARGEST_FACTOR)
        hand_over = n_variables
    if data.n_classes >= _MANY_CLASSES:
        hand_over = min(hand_over, room, n_free + 3 * data.n_classes)
    return room, hand_over
