"""Trees over the parts, and the two estimators that use them."""

import os
from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.checks import as_float, as_tensor, check_shape, plain, reject
from .._support.component import store
from .._support.frames import align_columns, align_rows, is_frame, row_names
from ..data.taxonomy import Lineage, clade_names, lineages_of
from ..penalties import L1, Penalty
from ..penalties.base import Scaling, Standard
from ..penalties.sparse import as_sparse, indicator, sparse_matrix
from ..penalties.summands import Summand
from ..terms.norms import AbsoluteTerm
from ..terms.sparse import SparseMatrix
from .newick import read_newick


class TreePenalty(L1):
    """`L1` on a tree's rows, with weights that follow alpha as it is learned."""

    alpha: Tensor | float
    is_leaf: Tensor

    def __init__(self, tree: "Tree", alpha: Tensor | float) -> None:
        super().__init__(operator=tree._incidence)
        self._part_names = tree.parts
        self.register_buffer("is_leaf", tree.is_leaf, persistent=False)
        store(self, "alpha", alpha)
        self._check(None)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if self._sparse_shape is None and self.operator is not None:
            self._store_sparse(self.operator.to_sparse())

    def _check(self, names: list[str] | None) -> None:
        super()._check(names)
        alpha = as_float("alpha", self.alpha)
        values = plain(alpha)
        reject(
            "alpha",
            values,
            ~((values >= 0) & (values <= 1)),
            "is outside [0, 1]",
            "Pass a share from 0 to 1.",
        )

    def _weights(self) -> Tensor:
        alpha = self.alpha
        if not isinstance(alpha, Tensor):
            dtype = torch.float32 if self.is_leaf.device.type == "mps" else torch.float64
            alpha = torch.full((), alpha, dtype=dtype, device=self.is_leaf.device)
        return torch.where(self.is_leaf.to(alpha.device), alpha[..., None], 1 - alpha[..., None])

    def _standard(self, summand: Summand, scaling: Scaling) -> list[Standard]:
        """The leaves' rows are the identity, which the solver treats at far less cost."""
        (whole,) = super()._standard(summand, scaling)
        p = scaling.n_parts
        assert isinstance(whole.term, AbsoluteTerm) and isinstance(whole.operator, SparseMatrix)
        if whole.operator.shape[1] == p:
            return [Standard(whole.term, None, whole.strength)]
        leaves, inner = whole.term.level.tensor_split([p], -1)
        return [
            Standard(AbsoluteTerm(leaves), None, whole.strength / 2),
            Standard(AbsoluteTerm(inner), whole.operator.rows_from(p), whole.strength / 2),
        ]


class Tree:
    """A rooted tree whose leaves are the p parts.

    Attributes:
        operator: (m, p), a row for each vertex but the root: the indicator of its leaves. The first p rows
            are the leaves, in the parts' order. The rows are linearly dependent. The tree keeps it sparse,
            and makes the dense matrix only when this is read.
        names: The m vertices' names.
        parts: The parts' names, if they were given.
    """

    def __init__(self, operator: Tensor, names: list[str], parts: list[str] | None = None) -> None:
        sparse = as_sparse(operator)
        self._incidence = operator.to_sparse() if sparse is None else sparse
        self.names = names
        self.parts = parts
        rows, columns = self._incidence.indices()
        p = operator.shape[-1]
        is_own = (rows == columns) & (self._incidence.values() == 1)
        if not is_own.sum() == (rows < p).sum() == p:
            raise ValueError(
                "operator must begin with a row for each leaf. Use from_taxonomy or from_parents."
            )

    def __getstate__(self) -> dict[str, Any]:
        incidence = self._incidence
        entries = (incidence.indices(), incidence.values(), tuple(incidence.shape))
        return {"entries": entries, "names": self.names, "parts": self.parts}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Format 1 held the dense operator."""
        operator = state.get("operator")
        if operator is None:
            operator = sparse_matrix(*state["entries"])
        Tree.__init__(self, operator, state["names"], state["parts"])

    def __repr__(self) -> str:
        m, p = self._incidence.shape
        return f"Tree({p} leaves, {m - p} inner vertices)"

    @cached_property
    def operator(self) -> Tensor:
        return self._incidence.to_dense()

    def to(self, device: torch.device | str) -> "Tree":
        """The tree whose constraints and penalties are on `device`."""
        return Tree(self._incidence.to(device), self.names, self.parts)

    @property
    def is_leaf(self) -> Tensor:
        """(m,) bool."""
        m, p = self._incidence.shape
        return torch.arange(m, device=self._incidence.device) < p

    @property
    def sizes(self) -> Tensor:
        """(m,), the number of leaves under each vertex."""
        return self._sums(self._incidence.values().new_ones(self._incidence.shape[1]))

    def _sums(self, values: Tensor, upwards: bool = True) -> Tensor:
        """``values @ operator'``, (..., p) to (..., m); or downwards ``values @ operator``."""
        vertices, leaves = self._incidence.indices().to(values.device)
        source, target = (leaves, vertices) if upwards else (vertices, leaves)
        terms = values.index_select(-1, source) * self._incidence.values().to(values)
        return values.new_zeros(*values.shape[:-1], self._incidence.shape[not upwards]).index_add(
            -1, target, terms
        )

    @classmethod
    def from_taxonomy(cls, taxonomy: Any, parts: Sequence[str] | None = None) -> "Tree":
        """A leaf for each part, under one inner vertex for each named clade above it.

        A clade is known by its whole lineage, so equal names under different parents stay apart. Unnamed
        ranks make no vertex. Clades that hold every part are the root. The table's last rank is the leaf
        itself where one part alone has that name, as in a table of genera.

        Args:
            taxonomy: A table with a column for each rank, or a list of lineages, which may be ragged.
            parts: The names to pick from the table's index, such as ``X.columns``; all rows by default.
        """
        lineages = lineages_of(taxonomy, parts)
        names = row_names(taxonomy) if parts is None else [str(part) for part in parts]
        members: dict[Lineage, list[int]] = {}
        for part, lineage in enumerate(lineages):
            for depth, name in enumerate(lineage, 1):
                if name is not None:
                    members.setdefault(lineage[:depth], []).append(part)
        last = max(map(len, lineages), default=0)
        inner = [
            clade
            for clade, leaves in members.items()
            if len(leaves) < len(lineages) and (len(leaves) > 1 or len(clade) < last)
        ]
        leaf_names = names or [f"part {index}" for index in range(len(lineages))]
        return cls._of(
            [members[clade] for clade in inner], leaf_names, list(clade_names(inner).values()), names
        )

    @classmethod
    def from_parents(cls, parents: Any) -> "Tree":
        """From each vertex's parent, with -1 (or itself) at the root.

        The childless vertices, in their order, are the parts. Several roots are joined under a new one.
        """
        tensor = as_tensor("parents", parents)
        if tensor.ndim != 1 or tensor.is_floating_point():
            raise ValueError(
                f"parents must be integers of shape (vertices,), not {tensor.dtype} {tuple(tensor.shape)}."
            )
        reject(
            "parents",
            tensor,
            (tensor < -1) | (tensor >= len(tensor)),
            "names no vertex",
            "Use -1 for the root.",
        )
        above = [-1 if parent == vertex else parent for vertex, parent in enumerate(tensor.tolist())]
        children = Counter(above)
        leaves = [vertex for vertex in range(len(above)) if not children[vertex]]
        members: dict[int, list[int]] = {vertex: [] for vertex in range(len(above)) if children[vertex]}
        for part, leaf in enumerate(leaves):
            vertex = above[leaf]
            while vertex >= 0 and part not in members[vertex][-1:]:
                members[vertex].append(part)
                vertex = above[vertex]
            if vertex >= 0:
                members[vertex].clear()
                break
        if cyclic := [vertex for vertex, below in members.items() if not below]:
            raise ValueError(
                f"parents has a cycle at or above vertex {cyclic[0]}. Give the root the parent -1."
            )
        inner = [vertex for vertex in members if above[vertex] >= 0 or children[-1] > 1]
        leaf_names, inner_names = ([f"vertex {vertex}" for vertex in kind] for kind in (leaves, inner))
        return cls._of([members[vertex] for vertex in inner], leaf_names, inner_names, None)

    @classmethod
    def from_newick(cls, newick: str | os.PathLike[str], parts: Sequence[str] | None = None) -> "Tree":
        """From a Newick file, or its text. Branch lengths play no part.

        Args:
            parts: The leaves to keep, in the order of X's columns; all by default.
        """
        leaves, members, names = read_newick(newick, parts)
        return cls._of(members, leaves, names, leaves)

    @classmethod
    def _of(
        cls, members: list[list[int]], leaves: list[str], inner: list[str], parts: list[str] | None
    ) -> "Tree":
        p = len(leaves)
        sizes = [1] * p + list(map(len, members))
        entries = np.empty((2, sum(sizes)), np.int64)
        entries[0] = np.repeat(np.arange(len(sizes)), sizes)
        entries[1] = np.fromiter(chain(range(p), *members), np.int64, sum(sizes))
        operator = indicator(torch.from_numpy(entries), (len(sizes), p))
        taken = set(leaves)
        return cls(operator, leaves + [f"{name} (clade)" if name in taken else name for name in inner], parts)

    def penalty(self, alpha: Tensor | float = 0.5) -> Penalty:
        """``alpha ‖b‖₁ + (1 - alpha) sum_v |sum of b under inner vertex v|``, after Wang and Zhao (2017).

        alpha is a number, a tensor (...) or a parameter, from 0 to 1.
        """
        return TreePenalty(self, alpha)

    def aggregate(self, X: Any) -> Any:
        """``X A``, (..., n, m), with ``A = operator'``: the design of tree aggregation (Bien et al. 2021).

        Fit it with `aggregate_penalty` and `aggregate_constraints`; `leaf_coef` gives ``b = A gamma``.
        """
        design = as_float("X", align_columns("X", X, self.parts, "parts as the tree"))
        check_shape("X", design, p=self._incidence.shape[1])
        summed = self._sums(design)
        return type(X)(summed.numpy(), index=X.index, columns=self.names) if is_frame(X) else summed

    def aggregate_constraints(self, constraints: Any = None) -> Tensor:
        """``A'C``, (..., m, K): the constraint on gamma. By default C is the zero sum."""
        if constraints is None:
            return self.sizes[:, None]
        matrix = as_float(
            "constraints", align_rows("constraints", constraints, self.parts, "parts as the tree")
        )
        check_shape("constraints", matrix, p=self._incidence.shape[1], K=None)
        return self._sums(matrix.mT).mT

    def aggregate_penalty(self, power: float = 0.0) -> Penalty:
        """``sum_v size_v^power |gamma_v|``, with size the number of leaves under v."""
        return L1(self.sizes**power)

    def leaf_coef(self, gamma: Tensor) -> Tensor:
        """``b = A gamma``: (..., m) to (..., p)."""
        check_shape("gamma", gamma, m=self._incidence.shape[0])
        return self._sums(gamma, upwards=False)
