"""The Gram matrices of a quadratic loss, which all steps and all lambdas of a chain share."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .support import SmoothForm

# Up to this many multiplications, all columns are entered at once, which saves a wait in every step.
_AT_ONCE = 1e8
# Beyond these, members would need mostly different columns, and the table would outgrow their own systems.
_MOST_CHAINS = 20
_WIDEST = 1000


class Grams:
    """``A'WA`` (M, m, m) for M sets of weights, on the m columns that some step has needed so far."""

    def __init__(self, design: Tensor, mass: Tensor) -> None:
        self.design, self.mass, (width, n) = design, mass, design.shape
        self.columns = torch.arange(width * (len(mass) * width**2 * n <= _AT_ONCE), device=design.device)
        self.places = torch.constant_pad_nd(self.columns, (0, width - len(self.columns)), -1)
        known = design[: len(self.columns)]
        self.table = (known * mass[:, None]) @ known.T

    def pick(self, columns: Tensor, owners: Tensor) -> Tensor:
        """(B, k, k) on `columns` (B, k), with the weights `owners` (B, 1)."""
        if len(self.columns) < len(self.design):
            self._enter(columns[self.places[columns] < 0].unique())
        places, size = self.places[columns], self.table.shape[1]
        rows = self.table.flatten(0, 1).index_select(0, (places + owners * size).flatten())
        return rows.view(*columns.shape, size).gather(2, places.unsqueeze(1).expand(-1, columns.shape[1], -1))

    def _enter(self, new: Tensor) -> None:
        if not len(new):
            return
        old, self.columns = len(self.columns), torch.cat([self.columns, new])
        self.places[new] = torch.arange(old, len(self.columns), device=new.device)
        border = (self.design[new] * self.mass[:, None]) @ self.design[self.columns].T
        self.table = torch.cat([torch.cat([self.table, border[..., :old].mT], 2), border], 1)


@dataclass
class GramView:
    """For a batch whose member i has the weights ``i % M``. `columns` are its own among the table's."""

    grams: Grams
    columns: Tensor | None = None

    @classmethod
    def of(cls, form: SmoothForm, n_chains: int) -> "GramView | None":
        """None where the members share too little. With `n_chains`, `form` holds one member of each."""
        mass = form.loss.mass
        is_shared = 0 < n_chains <= _MOST_CHAINS or (
            len(mass) == 1 < len(form) and form.design.shape[1] <= _WIDEST
        )
        if form.loss.is_quadratic and is_shared and len(form.design) == 1 and form.ridge is None:
            return cls(Grams(form.design[0], mass))
        return None

    def pick(self, columns: Tensor, members: np.ndarray) -> Tensor:
        owners = torch.as_tensor(members[:, None] % len(self.grams.mass), device=columns.device)
        return self.grams.pick(columns if self.columns is None else self.columns[columns], owners)
