"""The COMBO and soil studies."""

import csv
import os
from dataclasses import dataclass

import torch
from torch import Tensor

from ..data.compositions import clr
from .files import locate

Root = str | os.PathLike[str] | None


@dataclass(frozen=True)
class Dataset:
    """`counts` (n, p), their log-ratios `X` with zeros as 0.5, `y` (n,) and `covariates` (n, q).

    `taxonomy` has one lineage for each part, from the kingdom down.
    """

    counts: Tensor
    X: Tensor
    y: Tensor
    covariates: Tensor
    names: list[str]
    covariate_names: list[str]
    taxonomy: list[list[str]]


def _rows(name: str, root: Root) -> list[list[str]]:
    with locate(name, root).open(newline="", encoding="utf-8") as file:
        return [row for row in csv.reader(file, skipinitialspace=True) if row]


def _numbers(rows: list[list[str]]) -> Tensor:
    return torch.tensor([[float(cell) for cell in row] for row in rows], dtype=torch.float64, device="cpu")


def load_combo(root: Root = None, *, filtered: bool = False) -> Dataset:
    """Body mass index against 87 gut genera in 96 people, with calorie and fat intake as covariates.

    From Wu et al. (Science, 2011), as processed by Shi, Zhang and Li (2016).

    Args:
        root: A folder that holds ``COMBO/``. By default ``TORCHLC_DATA``, or else a download to the cache.
        filtered: Keep only the 45 most abundant genera.
    """
    stem = "COMBO/GeneraFiltered" if filtered else "COMBO/Genera"
    counts = _numbers(_rows(f"{stem}Counts.csv", root)).T.contiguous()
    taxonomy = [row[1:] for row in _rows(f"{stem}Phylo.csv", root)]
    y, *intake = (
        _numbers(_rows(f"COMBO/{name}.csv", root))[:, 0] for name in ("BMI", "CaloriData", "FatData")
    )
    names = [lineage[-1] for lineage in taxonomy]
    return Dataset(counts, clr(counts), y, torch.stack(intake, -1), names, ["calorie", "fat"], taxonomy)


def load_soil(root: Root = None) -> Dataset:
    """pH against 116 OTUs in 88 soils, from Lauber et al. (2009), filtered as in Morton et al. (2017).

    Args:
        root: A folder that holds ``pHSoilData/``; see `load_combo`.
    """
    header, *table = _rows("pHSoilData/soilOTUData.csv", root)
    counts = _numbers([row[1:] for row in table])
    names = header[1:]
    y = _numbers([row[1:] for row in _rows("pHSoilData/pHData.csv", root)[1:]])[:, 0]
    lineages = {row[0]: row[1:] for row in _rows("pHSoilData/pHTaxTable.csv", root)[1:]}
    return Dataset(counts, clr(counts), y, counts[:, :0], names, [], [lineages[name] for name in names])
