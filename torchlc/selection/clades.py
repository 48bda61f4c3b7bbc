"""Tree aggregation (Bien et al. 2021) in one call, from counts to named clades."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._support.frames import as_pandas, is_frame, listing, row_names
from ..data.preparation import Preparation, as_table
from ..data.taxonomy import lineages_of, short_names
from ..designs.tree import Tree
from ..exceptions import quiet
from ..fitting.failures import reports_failures_once
from ..fitting.fit import Fit
from ..refitting.formulas import Terms
from ..refitting.refit import Refit, refit_study
from ..resampling.confounding import warn_if_depth_confounds
from ..resampling.report import Report
from ..resampling.study import Study
from .stability import StabilitySelection, stability_selection


@dataclass(frozen=True, repr=False, eq=False)
class Trac(Report):
    """The stable clades, and the model on them.

    Attributes:
        selection: The `StabilitySelection` among all clades and single parts.
        members: The parts of each selected clade, by name.
        model: The `Refit` on the clades' geometric means, with a coefficient for each of the p parts.
    """

    selection: StabilitySelection
    members: dict[str, list[str]]
    model: Refit

    @property
    def selected_names(self) -> list[str]:
        return list(self.members)

    @property
    def fit(self) -> Fit:
        """The `Fit` of `model`."""
        return self.model.fit

    @property
    def formula(self) -> str:
        return self.model.formula

    def predict(self, X_new: Any, covariates: Any = None, *, offset: Any = None) -> Tensor:
        """Predictions (m,) for log-ratios (m, p) of the parts that were kept."""
        return self.model.predict(X_new, covariates, offset=offset)

    def predict_counts(self, table: Any, covariates: Any = None, *, offset: Any = None) -> Tensor:
        """Predictions (m,) for a raw table with the training table's columns."""
        preparation = self.model.fit.preparation
        assert preparation is not None
        return self.model.predict_counts(as_table(table, preparation.source_parts), covariates, offset=offset)

    def _table(self) -> tuple[str, Sequence[Any], dict[str, Tensor]]:
        return self.selection._table()

    def summary(self) -> str:
        names = self.selected_names
        sizes = [
            f"{name} has {len(parts)} parts: {listing(short_names(parts))}"
            for name, parts in zip(names, self.members.values(), strict=True)
            if len(parts) > 1
        ]
        head = self.selection.summary().replace("part", "clade", 1)
        return "\n".join([head, *sizes, *self.model._model_lines()])


@reports_failures_once
def trac(
    counts: Any,
    y: Any,
    taxonomy: Any,
    *,
    min_prevalence: float = 0.0,
    groups: Any = None,
    n_subsamples: int = 100,
    threshold: float = 0.7,
    prune: bool = True,
    seed: int = 0,
    progress: bool | None = None,
    **model: Any,
) -> Trac:
    """Select the clades, of any rank, whose geometric means predict y (n,).

    The model is ``y = b0 + sum_v a_v log(gm(parts of v) / gm(all parts))``, over all clades and single
    parts v. Calibrated stability selection picks them, and they are refitted with ``rest=True``. Of clades
    with the same parts, the lowest stands for all.

    Args:
        counts: (n, p), a raw table, or what `prepare` made of one.
        taxonomy: The lineages, as `Tree.from_taxonomy` takes them, or a `Tree`.
        min_prevalence: As in `prepare`, for a raw table.
        groups, n_subsamples, threshold, prune, seed: As in `stability_selection`. Without pruning, a true
            clade often brings along one that lies inside it or around it.
        model: The keyword arguments of `solve`, but for the penalty and the constraints.
    """
    if given := {"penalty", "constraints"} & model.keys():
        raise TypeError(f"trac sets {min(given)} itself. Leave it out, or use Tree.aggregate with solve.")
    counts = as_pandas(counts)
    taxonomy = as_pandas(taxonomy)
    preparation = Preparation._behind(counts)
    X = counts
    if preparation is None:
        table = as_table(counts, None)
        preparation = Preparation.fit(table, min_prevalence=min_prevalence)
        X = preparation.transform(table)
        if not is_frame(counts):
            # An array has no ids to match the others by.
            y, groups = (value.to_numpy() if row_names(value) else value for value in (y, groups))
    elif min_prevalence:
        raise ValueError("counts is prepared already, so min_prevalence cannot apply. Pass it to prepare.")
    study = Study(X, y, model)
    units = study.units(groups)
    warn_if_depth_confounds(study, units)
    clades = _clades(taxonomy, preparation, study.labels, is_frame(counts))
    means = torch.stack([study.X[:, parts].mean(1) for parts in clades.values()], 1)
    # These are ratios to the whole already. Under a zero sum, a large clade would be everyone's partner.
    arguments: dict[str, Any] = {
        "y": study.y,
        **study.model,
        "constraints": None,
        "on_failure": study.on_failure,
    }
    arguments["standardize"] = model.get("standardize", True)
    with quiet():
        selection = stability_selection(
            means,
            n_subsamples=n_subsamples,
            threshold=threshold,
            prune=prune,
            seed=seed,
            rule="calibrated",
            groups=None if groups is None else units,
            names=list(clades),
            progress=progress,
            **arguments,
        )
    chosen = {name: clades[name] for name in selection.selected_names}
    columns = study.X.new_zeros(study.p, len(chosen))
    for index, parts in enumerate(chosen.values()):
        columns[parts, index] = 1 / len(parts)
    terms = Terms(columns, ["gm " * (len(parts) > 1) + name for name, parts in chosen.items()])
    fitted = refit_study(study, columns.any(1).nonzero()[:, 0], rest=True, terms=terms, may_add_ridge=True)
    return Trac(selection, {name: [study.labels[j] for j in parts] for name, parts in chosen.items()}, fitted)


def _clades(taxonomy: Any, preparation: Preparation, parts: list[str], by_name: bool) -> dict[str, list[int]]:
    """The positions among `parts` under each vertex that has a set of its own."""
    if isinstance(taxonomy, Tree):
        tree = taxonomy
        leaves = taxonomy.parts if by_name else None
    elif by_name and row_names(taxonomy):
        tree = Tree.from_taxonomy(taxonomy, parts)
        leaves = parts
    else:
        tree = Tree.from_taxonomy(lineages_of(taxonomy))
        leaves = None
    n_leaves = int(tree.is_leaf.sum())
    leaves = leaves or (preparation.parts if n_leaves == len(parts) else preparation.source_parts)
    if len(leaves) != n_leaves or not set(parts) <= set(leaves):
        raise ValueError(
            f"taxonomy must have a lineage for each of the {len(preparation.source_parts)} columns, by "
            f"name or in order, but has {n_leaves} that do not match them."
        )
    position = {name: index for index, name in enumerate(parts)}
    below: dict[int, list[int]] = {}
    for vertex, leaf in tree._incidence.indices().T.tolist():
        if leaves[leaf] in position:
            below.setdefault(vertex, []).append(position[leaves[leaf]])
    sizes = tree.sizes.tolist()
    owners: dict[tuple[int, ...], int] = {}
    # A taxonomy lists a clade before its children, so among equals the later one is the lower.
    for vertex in sorted(below, key=lambda vertex: (vertex >= n_leaves, sizes[vertex], -vertex)):
        owners.setdefault(tuple(sorted(below[vertex])), vertex)
    names = [*leaves, *(f"{name} (clade)" if name in position else name for name in tree.names[n_leaves:])]
    kept = sorted((vertex, list(members)) for members, vertex in owners.items() if len(members) < len(parts))
    return {names[vertex]: members for vertex, members in kept}
