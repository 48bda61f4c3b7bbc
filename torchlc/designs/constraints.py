"""Constraint matrices for subcompositions (Shi, Zhang and Li 2016)."""

from collections.abc import Sequence
from typing import Any

import torch

from .._support.checks import as_labels
from .._support.frames import is_pandas
from .._support.optional import require
from ..data.taxonomy import clades_at


def group_constraints(groups: Any) -> Any:
    """C (p, K) with ``C[j, k] = 1`` if part j is in group k: the coefficients sum to 0 within each group.

    `groups` is (p,) labels, and the columns follow their sorted order. A Series gives a DataFrame, which
    `solve` matches to X by name. A group of one part forces that coefficient to 0.
    """
    codes, levels = as_labels("groups", groups)
    matrix = torch.nn.functional.one_hot(codes, len(levels)).double()
    if not is_pandas(groups):
        return matrix.to(groups.device) if isinstance(groups, torch.Tensor) else matrix
    return require("pandas", "group_constraints").DataFrame(
        matrix.numpy(), index=groups.index, columns=levels
    )


def rank_constraints(taxonomy: Any, rank: str | int, parts: Sequence[str] | None = None) -> Any:
    """`group_constraints` for the clades at a taxonomic rank.

    Args:
        taxonomy: A table with a column for each rank, or a list of lineages.
        rank: A column's name, such as "phylum", or its position.
        parts: The names to pick from the table's index, such as ``X.columns``; all rows by default.
    """
    labels: Any = clades_at(taxonomy, rank, parts)
    if is_pandas(taxonomy):
        labels = require("pandas", "rank_constraints").Series(
            labels, taxonomy.index if parts is None else parts
        )
    return group_constraints(labels)
