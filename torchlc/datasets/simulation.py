"""Sparse microbiome counts with a known log-contrast."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._support.checks import check_count
from ..data.compositions import clr

_PHYLA = 4
_FAMILIES_IN_PHYLUM = 3


@dataclass(frozen=True)
class Simulation:
    """`counts` (n, p), their log-ratios `X`, the response `y` (n,), and the truth behind them."""

    counts: Tensor
    X: Tensor
    y: Tensor
    coef: Tensor
    intercept: float
    outliers: Tensor
    names: list[str]
    taxonomy: list[list[str]]


def simulate(
    n: int = 100,
    p: int = 60,
    n_active: int = 6,
    *,
    noise: float = 0.5,
    outlier_share: float = 0.05,
    depth: int = 2000,
    seed: int = 0,
) -> Simulation:
    """Draw counts, and ``y = clr(counts) b + 1 + noise``, where b is sparse and sums to 0.

    Abundances are log-normal and correlated within families; counts are multinomial, at depths that vary
    about `depth`. The active parts are among the commoner half. Outliers are shifted by 6 to 12 times
    `noise`. The global random state is not touched.
    """
    check_count("n", n)
    check_count("p", p, 2)
    check_count("n_active", n_active, 0)
    check_count("depth", depth)
    if n_active == 1 or n_active > p:
        raise ValueError(f"n_active must be 0, or from 2 to p={p}, since b sums to 0; not {n_active}.")
    if not 0 <= outlier_share <= 1 or not noise >= 0:
        raise ValueError(
            f"outlier_share must be from 0 to 1 and noise 0 or more, not {outlier_share} and {noise}."
        )
    rng = np.random.default_rng(seed)
    n_families = _PHYLA * _FAMILIES_IN_PHYLUM
    family = np.arange(p) * n_families // p
    level = rng.normal(0, 2, p)
    abundance = np.exp(
        level + 0.8 * rng.normal(size=(n, n_families))[:, family] + 1.3 * rng.normal(size=(n, p))
    )
    depths = np.ceil(depth * rng.lognormal(0, 0.4, n)).astype(np.int64)
    counts = torch.from_numpy(rng.multinomial(depths, abundance / abundance.sum(1, keepdims=True)))

    coef = np.zeros(p)
    if n_active:
        active = rng.choice(np.argsort(-level)[: max(n_active, p // 2)], n_active, replace=False)
        sizes = rng.uniform(0.5, 1.2, n_active)
        half = n_active // 2
        coef[active] = np.concatenate([sizes[:half], -sizes[half:] * sizes[:half].sum() / sizes[half:].sum()])
    outliers = rng.permutation(n) < round(outlier_share * n)
    errors = noise * (rng.normal(size=n) + outliers * rng.choice([-1, 1], n) * rng.uniform(6, 12, n))
    X = clr(counts)
    truth = torch.from_numpy(coef)
    names = [f"taxon_{j}" for j in range(p)]
    taxonomy = [
        ["Bacteria", f"phylum_{f // _FAMILIES_IN_PHYLUM}", f"family_{f}", name]
        for f, name in zip(family, names, strict=True)
    ]
    return Simulation(
        counts,
        X,
        X @ truth + 1 + torch.from_numpy(errors),
        truth,
        1.0,
        torch.from_numpy(outliers),
        names,
        taxonomy,
    )
