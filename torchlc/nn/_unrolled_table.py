"""The unrolled layer's design and projection for one table, factorised once for every step size.

The projection solves with ``G + metric A'WA``, where A is the table and G comes from the penalties.
With the singular values s of ``W^(1/2) A G^(-1/2)``, that is a factor ``1 / (1 + metric s²)`` in each
direction.
"""

import torch
from torch import Tensor, nn

from ..prox.projections import project_out
from ._unrolled_splitting import Design, Graph, StandardPenalty


class FactorisedDesign(nn.Module, Design):
    """A `Design` whose tensors are buffers. They follow from X, so they are not in the state dict."""

    inverse: Tensor | None
    operator: Tensor
    from_parts: Tensor
    to_parts: Tensor
    from_samples: Tensor
    to_samples: Tensor
    singular_values: Tensor

    def __init__(self, design: Design, penalties: list[StandardPenalty]) -> None:
        super().__init__()
        columns = design.columns
        operators = [
            project_out(own.operator, design.forbidden) for own in penalties if own.operator is not None
        ]
        operator = torch.cat([*operators, columns[:0]])
        self.n_plain = len(penalties) - len(operators)
        self.widths = [len(matrix) for matrix in (*operators, columns)]

        # Without an operator, G is a multiple of the identity, and no p by p matrix is needed.
        root = None
        if operators:
            values, vectors = torch.linalg.eigh(operator.T @ operator)
            root = vectors * (values + self.n_plain).rsqrt() @ vectors.T

        def whitened(rows: Tensor) -> Tensor:
            return rows * self.n_plain**-0.5 if root is None else rows @ root

        root_weight = design.weight.T.sqrt()
        left, singular_values, right = torch.linalg.svd(whitened(root_weight * columns), full_matrices=False)
        to_parts = whitened(right)
        factors = {
            "inverse": None if root is None else root @ root,
            "operator": operator,
            "from_parts": (self.n_plain * to_parts + to_parts @ operator.T @ operator).T,
            "to_parts": to_parts,
            "from_samples": root_weight * left,
            "to_samples": (left * singular_values / root_weight).T,
            "singular_values": singular_values,
        }
        for name, tensor in (vars(design) | factors).items():
            self.register_buffer(
                name,
                None if tensor is None else tensor.detach().clone(memory_format=torch.contiguous_format),
                persistent=False,
            )

    def graph(self, penalties: list[StandardPenalty], metric: Tensor) -> Graph:
        return _FactorisedGraph(self, metric)


class _FactorisedGraph(Graph):
    design: FactorisedDesign

    def __init__(self, design: FactorisedDesign, metric: Tensor) -> None:
        self.design = design
        self.n_plain = design.n_plain
        self.widths = design.widths
        pull = metric * design.singular_values
        self.correction = pull / (1 + pull * design.singular_values)

    def project(self, targets: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
        design = self.design
        count = self.n_plain
        coordinates = targets[-1] @ (design.weight.mT * design.free)
        # The model that the penalties alone ask for.
        coef = project_out(sum(targets[1:count], targets[0]), design.forbidden)
        if design.inverse is not None:
            coef = (coef + torch.cat(targets[count:-1], -1) @ design.operator) @ design.inverse
        elif count > 1:
            coef = coef / count
        rotated = coef @ design.from_parts
        move = self.correction * (targets[-1] @ design.from_samples - design.singular_values * rotated)
        coef = coef + move @ design.to_parts
        predictions = (rotated + move) @ design.to_samples + coordinates @ design.free.mT
        images = [] if design.inverse is None else (coef @ design.operator.mT).split(self.widths[:-1], -1)
        return coordinates, [*[coef] * count, *images, predictions]
