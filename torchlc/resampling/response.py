"""What belongs to a sample's outcome, and moves with it in a permutation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor


class Response(NamedTuple):
    """Each leads with the samples, or with a batch and then those. `exposure` is the offset of counts."""

    y: Tensor
    weight: Tensor
    exposure: Tensor | None = None

    def map(self, function: Callable[[Tensor], Tensor]) -> "Response":
        exposure = None if self.exposure is None else function(self.exposure)
        return Response(function(self.y), function(self.weight), exposure)

    def at(self, index: Any) -> "Response":
        return self.map(lambda tensor: tensor[index])

    def of_members(self, members: Any) -> "Response":
        """Of a batch. What leads with 1 is shared, and stays so."""
        return self.map(lambda tensor: tensor[members] if len(tensor) > 1 else tensor)

    def in_front_of(self, batch: "Response") -> "Response":
        pairs = zip(self, batch, strict=True)
        return Response._make(own if own is None else torch.cat([own[None], rest]) for own, rest in pairs)  # type: ignore[list-item]

    def arguments(self) -> dict[str, Any]:
        """As keywords of `solve`."""
        found = {"y": self.y, "sample_weight": self.weight}
        return found if self.exposure is None else found | {"offset": self.exposure}
