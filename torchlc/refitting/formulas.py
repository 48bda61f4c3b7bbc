"""The terms of a refit, and its coefficients as a short sum of log-ratios."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..data.compositions import column_deviations
from ..resampling.study import Study

# A term that moves the prediction by less than this share of the largest one is rounding.
_ROUNDING = 1e-9


class LogRatio(NamedTuple):
    """``weight * log(numerator / denominator)``. Without a denominator: ``weight`` times that column of X."""

    weight: float
    numerator: str
    denominator: str | None


class Terms(NamedTuple):
    """k logs of parts or of their geometric means: ``X @ columns``, with `columns` (p, k)."""

    columns: Tensor
    names: list[str]


def terms_of(study: Study, support: Tensor) -> Terms:
    columns = study.X.new_zeros(study.p, len(support))
    names = [study.labels[j] for j in support.tolist()]
    columns[support, torch.arange(len(support), device=support.device)] = 1.0
    sizes = _clade_sizes(study)
    if sizes is None:
        return Terms(columns, names)
    # These columns are sums of logs.
    is_clade = (sizes[support] > 1).tolist()
    return Terms(
        columns / sizes[support], ["gm " * flag + name for flag, name in zip(is_clade, names, strict=True)]
    )


def _clade_sizes(study: Study) -> Tensor | None:
    """The count of leaves in each column, if X and the constraint are those of `Tree.aggregate`."""
    given = study.constraints
    if not isinstance(given, Tensor) or given.shape[1] != 1:
        return None
    sizes = given[:, 0].detach().double()
    n_leaves = int((sizes == 1).long().cumprod(0).sum())
    if not 1 < sizes.max() <= n_leaves or sizes.min() < 1 or sizes.frac().any():
        return None
    # A clade's sum lies between those of its size's least and greatest leaves, and is a combination of them.
    leaves = study.X[:, :n_leaves]
    clades = study.X[:, n_leaves:]
    index = sizes[n_leaves:].long() - 1
    slack = 1e-5 * study.X.abs().max()
    least, most = (leaves.sort(descending=down).values.cumsum(1)[:, index] for down in (False, True))
    if (clades < least - slack).any() or (clades > most + slack).any():
        return None
    if n_leaves < len(leaves):
        basis = torch.linalg.qr(leaves).Q
        return sizes if (clades - basis @ (basis.T @ clades)).abs().max() <= slack else None
    return sizes


def with_rest(study: Study, terms: Terms) -> Terms:
    """The terms, and the mean of the other parts in each set of constraints that holds a chosen part."""
    is_chosen = terms.columns.any(1)
    touches = study.constraint_matrix != 0
    is_other = ~is_chosen
    if (sizes := _clade_sizes(study)) is not None:
        is_other &= (sizes == 1).long().cumprod(0).bool()
    pools: dict[tuple[bool, ...], int] = {}
    for part in is_chosen.nonzero()[:, 0].tolist():
        pools.setdefault(tuple(touches[part].tolist()), part)
    columns = [terms.columns]
    names = list(terms.names)
    for part in pools.values():
        members = (touches == touches[part]).all(1) & is_other
        if members.any():
            columns.append((members.double() / members.sum())[:, None])
            names.append("gm rest" if len(pools) == 1 else f"gm rest beside {study.labels[part]}")
    return Terms(torch.cat(columns, 1), names)


def log_ratios(study: Study, terms: Terms, slopes: Tensor) -> list[LogRatio]:
    """Pair the largest positive and negative slopes until none is left, first within each constraint."""
    if not slopes.any():
        return []
    deviations = column_deviations((study.X @ terms.columns)[None], study.weight[None])[0]
    noise = (
        (_ROUNDING * (slopes * deviations).abs().max() / deviations)
        .clamp_max(_ROUNDING * slopes.abs().max())
        .tolist()
    )
    left = {term: slope for term, slope in enumerate(slopes.tolist()) if slope}
    pools: dict[tuple[float, ...], list[int]] = {}
    for term, row in enumerate((terms.columns.T @ study.constraint_matrix).round(decimals=12).tolist()):
        pools.setdefault(tuple(row), []).extend([term] * (term in left))
    ratios = []
    for pool in filter(None, [*pools.values(), list(left)]):
        while True:
            top = max(pool, key=left.__getitem__)
            bottom = min(pool, key=left.__getitem__)
            if (weight := min(left[top], -left[bottom])) <= min(noise[top], noise[bottom]):
                break
            ratios.append(LogRatio(weight, terms.names[top], terms.names[bottom]))
            left[top], left[bottom] = left[top] - weight, left[bottom] + weight
    ratios += [LogRatio(w, terms.names[term], None) for term, w in left.items() if abs(w) > noise[term]]
    return sorted(ratios, key=lambda ratio: -abs(ratio.weight))
