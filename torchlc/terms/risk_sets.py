"""Sums over the risk sets of survival data, by one sort and cumulative sums.

Rows are sorted by stratum and falling time, which gives each a slot. Tied rows share the last of their slots.
A row is at risk from its own slot up to `last`: the end of its stratum, or the last time after its entry.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._support.batched import Batched
from .._support.checks import plain


def pick(values: Tensor, index: Tensor) -> Tensor:
    """``values[index]`` along the last dimension; the others broadcast."""
    lead = torch.broadcast_tensors(values[..., :1], index[..., :1])[0].shape[:-1]
    return values.expand(*lead, -1).gather(-1, index.expand(*lead, -1))


def add_up(values: Tensor, index: Tensor, size: int) -> Tensor:
    """The transpose of `pick`."""
    values, index = torch.broadcast_tensors(values, index)
    return values.new_zeros(*values.shape[:-1], size).scatter_add(-1, index, values)


def _ranks(values: Tensor, queries: Tensor) -> Tensor:
    """How many of `values` lie above each query."""
    return torch.searchsorted((-values).sort().values.contiguous(), (-queries).contiguous())


def _highest_bit(values: Tensor, bound: int) -> Tensor:
    """The floor of log2, or 0 for 0. In integers, since CUDA's log2(8) is just under 3."""
    shifts = torch.arange(1, bound.bit_length() + 1, device=values.device)
    return (values.unsqueeze(-1) >> shifts).count_nonzero(-1)


@dataclass
class RiskSets(Batched):
    """`slot` and `last` are (B or 1, n). `last` is None where all rows stay at risk to the last slot.

    An interval of slots is the end of one dyadic block and the start of the next. A table of cumulative sums
    within the blocks of each size in `levels` thus gives any interval's sum without a subtraction, which
    would cancel where the risks are far apart. `ends` are each row's two places in that table.
    """

    slot: Tensor
    last: Tensor | None = None
    ends: tuple[Tensor, ...] = ()
    levels: range = range(0)

    @classmethod
    def of(cls, y: Tensor) -> "RiskSets":
        """From y (..., n, k): time, event, and optionally stratum and start."""
        n = y.shape[-2]
        y = y.detach()
        time = y[..., 0]
        base = y[..., 2].long() * (n + 1) if y.shape[-1] > 2 else torch.zeros_like(time, dtype=torch.long)
        keys = base + _ranks(time, time)
        ordered = keys.sort().values.contiguous()
        slot = torch.searchsorted(ordered, keys.contiguous(), right=True) - 1
        if y.shape[-1] == 2:
            return cls(slot)
        entry = _ranks(time, y[..., 3]) if y.shape[-1] > 3 else n
        last = (torch.searchsorted(ordered, (base + entry).contiguous()) - 1).maximum(slot)
        level = _highest_bit(slot ^ last, n)
        levels = range(int(plain(level).min()), int(plain(level).max()) + 1)
        width = cls._width(n, levels)
        place = (level - levels.start) * width
        # An interval of one slot has no second end, and points to a spare place.
        second = torch.where(last > slot, place + last + len(levels) * width, 2 * len(levels) * width)
        return cls(slot, last, (place + slot, second), levels)

    @staticmethod
    def _width(n: int, levels: range) -> int:
        return -(-n // 2 ** levels[-1]) * 2 ** levels[-1]

    def _scanned(self, tables: list[Tensor], backwards: bool) -> list[Tensor]:
        """Cumulative sums within the blocks of each level."""
        blocks = [
            table.unflatten(-1, (-1, 2**level)) for table, level in zip(tables, self.levels, strict=True)
        ]
        return [(t.flip(-1).cumsum(-1).flip(-1) if backwards else t.cumsum(-1)).flatten(-2) for t in blocks]

    def at_risk(self, values: Tensor) -> Tensor:
        """For each slot, the sum of `values` (..., n) over the rows at risk there."""
        n = values.shape[-1]
        count = len(self.levels)
        if self.last is None:
            return add_up(values, self.slot, n).cumsum(-1)
        width = self._width(n, self.levels)
        table = add_up(torch.cat([values, values], -1), torch.cat(self.ends, -1), 2 * count * width + 1)
        tables = list(table[..., :-1].split(width, -1))
        scans = self._scanned(tables[:count], False) + self._scanned(tables[count:], True)
        return torch.stack(scans).sum(0)[..., :n]

    def while_at_risk(self, values: Tensor) -> Tensor:
        """For each row, the sum of `values` (..., n) over the slots where it is at risk."""
        if self.last is None:
            return pick(values.flip(-1).cumsum(-1).flip(-1), self.slot)
        n = values.shape[-1]
        copies = [torch.constant_pad_nd(values, (0, self._width(n, self.levels) - n))] * len(self.levels)
        scans = self._scanned(copies, True) + self._scanned(copies, False)
        table = torch.cat([*scans, torch.zeros_like(values[..., :1])], -1)
        return pick(table, self.ends[0]) + pick(table, self.ends[1])

    def tied(self, values: Tensor) -> Tensor:
        """For each row, the sum of `values` over the rows that are tied with it."""
        return pick(add_up(values, self.slot, values.shape[-1]), self.slot)

    def tied_before(self, flags: Tensor) -> Tensor:
        """For each row, how many of the tied rows before it have their flag, 0 or 1, set."""
        order = self.slot.argsort(dim=-1, stable=True)
        running = add_up(pick(flags, order).cumsum(-1), order, flags.shape[-1]) - flags
        totals = add_up(flags, self.slot, flags.shape[-1])
        return running - pick(totals.cumsum(-1) - totals, self.slot)
