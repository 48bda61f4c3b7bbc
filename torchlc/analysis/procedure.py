"""`analyse`: from a raw table and an outcome to findings that hold."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._support.frames import as_pandas, row_names
from .._support.host import on_the_host
from .._support.progress import stages
from ..data.chemistry import is_chemistry
from ..data.preparation import Preparation
from ..data.taxonomy import clades_at
from ..designs.tree import Tree
from ..exceptions import UntestableError, noting
from ..fitting.failures import reports_failures_once
from ..inference.associations import Associations, associations
from ..inference.associations.procedure import known_parts, read_totals
from ..io.coding import as_name
from ..io.meanings import totals_as_amounts
from ..losses import Survival
from ..resampling.study import Study
from . import design, models
from .inputs import Inputs, encode_inputs, read_inputs
from .modelling import selector, with_model, without_model
from .rescaling import rescale_outcome, warn_of_skew
from .result import Analysis
from .signal import distinct_classes

# From so many cells on, the work takes long enough to be shown from its start.
_LARGE = 500_000


@on_the_host
@reports_failures_once
def analyse(
    table: Any,
    y: Any,
    covariates: Any = None,
    groups: Any = None,
    taxonomy: Any = None,
    loss: Any = None,
    seed: int = 0,
    *,
    cohorts: Any = None,
    min_prevalence: float = 0.1,
    rank: str | int | None = None,
    positive: Any = None,
    offset: Any = None,
    metadata: Any = None,
    categorical: Sequence[str] = (),
    numeric: Sequence[str] = (),
    n_subsamples: int = 100,
    threshold: float = 0.7,
    progress: bool | None = None,
    control: Any = None,
    time: Any = None,
    reference: Sequence[str] | str | None = None,
    totals: Any = None,
    min_depth: float = 0,
    rescale: bool = False,
) -> Analysis:
    """Find the parts of a raw table (n, p) that change with y (n,), and a signature that predicts it.

    It filters the parts, and tests each with `associations`. It then selects a signature by calibrated
    stability, refits it, scores that whole procedure on held-out samples, tests for any signal, and gives
    intervals where they hold. Where many parts share the signal, few are stable. So penalised fits of all
    parts are scored too, and the best predicts if it is a standard error better. The samples' order plays no
    role.

    A study of under 10 samples or groups, and one with `time`, gets the associations alone.

    Args:
        y: Numbers, labels of two or more classes, counts with ``loss="poisson"``, or a `Survival`.
        covariates: (n, q), numbers or categories.
        groups: (n,) labels, such as subjects, or the name of a column of `metadata`.
        taxonomy: Lineages or a `Tree`. Its clades then compete with the single parts, as in `trac`.
        loss: By default least squares for numbers, a likelihood for classes, and Cox's for times.
        cohorts: (n,) labels of studies, sites or batches, or the name of a column of `metadata`. They are
            adjusted for, y is permuted within them, and each is scored by a model that never saw it.
        min_prevalence: Keep the parts that are present in at least this share of the samples.
        rank: With lineages, sum the parts at this rank, in place of that.
        positive: Of two classes, the one that the model's log-odds are for.
        offset: (n,), for counts.
        metadata: A DataFrame by sample, in which to look for subjects that repeat and for batches.
        categorical, numeric: Names among y and the covariates, to settle how they are taken.
        progress: Whether to say each stage on standard error; by default in long work.
        control, reference: As in `associations`.
        time, totals: As in `associations`, or the name of a column of `metadata`.
        min_depth: Leave out the samples with fewer reads.
        rescale: Take a number as `analyse_many` would: in logs if it is skewed, and with wild values pulled
            in. `predict_frame` undoes the logs.
    """
    table, metadata, taxonomy = map(as_pandas, (table, metadata, taxonomy))
    with noting() as notes, stages(progress, np.prod(np.shape(table)) > _LARGE) as tell:
        tell("preparing the table")
        given = {"groups": groups, "cohorts": cohorts, "time": time, "totals": totals}
        given = {name: labels_in(metadata, name, values, row_names(table)) for name, values in given.items()}
        categorical = as_list(categorical)
        numeric = as_list(numeric)
        inputs = read_inputs(
            table, y, loss, categorical, numeric, min_depth, covariates=covariates, offset=offset, **given
        )
        options = preparation_options(inputs, min_prevalence, taxonomy, rank)
        rule = prepared(inputs, options)
        _drop_without_reference(inputs, rule, reference)
        encode_inputs(inputs, loss is not None, positive, control, numeric)
        if rescale:
            rescale_outcome(inputs)
        skew = warn_of_skew(inputs)
        design.check_testable(inputs)
        control = None if control is None else as_name(control)
        why_no_model = design.why_no_model(inputs)
        inputs.pick(order := inputs.own_order())

        X = rule._log_ratios(inputs.table)
        study = Study(X, inputs.y, models.arguments(inputs))
        study.refuse_offset()
        if metadata is not None:
            design.warn_of_unused(metadata, inputs, study)
        tell("testing each part")
        compared = {
            "control": control,
            "reference": reference,
            "min_prevalence": min_prevalence,
            "seed": seed,
        }
        changing, why_untested = _associations(inputs, rule, bool(why_no_model), **compared)
        if why_no_model:
            model = without_model(why_no_model)
        else:
            design.warn_of_pairs(inputs)
            settings = {"n_subsamples": n_subsamples, "threshold": threshold, "seed": seed}
            select = selector(taxonomy if rank is None else None, inputs.table, **settings)
            # A share of the table can look like another unit.
            model = with_model(inputs, X, study, options | {"unit": rule.unit}, select, order.argsort(), tell)
            if not model["has_signal"] and len(inputs.classes or ()) > 2:
                model["_distinct_classes"] = distinct_classes(inputs, X, control, seed)

    inputs.pick(order.argsort())
    return Analysis(
        preparation=rule,
        warnings=notes,
        associations=changing,
        _inputs=inputs,
        _min_prevalence=min_prevalence,
        _seed=seed,
        _why_untested=why_untested,
        _rank=rank,
        _skew=skew,
        _control=control,
        _rare_clades=rare_clades(rule, taxonomy, rank),
        **model,
    )


def as_list(names: Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def prepared(inputs: Inputs, options: dict[str, Any]) -> Preparation:
    """The rule. The samples that it would leave empty go."""
    rule = Preparation.fit(inputs.table, **options)
    is_empty = (rule.counts(inputs.table).sum(axis=1) == 0).to_numpy()
    inputs.without(is_empty, "none of the parts that were kept")
    return rule


def _drop_without_reference(inputs: Inputs, rule: Preparation, reference: Sequence[str] | str | None) -> None:
    """Such a sample has no absolute amounts."""
    if known := known_parts(reference, None, list(rule.parts)):
        amounts = rule.counts(inputs.table).iloc[:, known].sum(axis=1)
        inputs.without((amounts == 0).to_numpy(), "no amount of the reference parts")


def rare_clades(rule: Preparation, taxonomy: Any, rank: str | int | None) -> list[str] | None:
    """With a rank, it is clades that the filter leaves out."""
    if rank is None:
        return None
    clades = clades_at(taxonomy, rank, rule.source_parts)
    return sorted({clade for clade, target in zip(clades, rule.target, strict=True) if target < 0})


def labels_in(metadata: Any, name: str, given: Any, ids: list[str] | None) -> Any:
    """An argument that may be the name of a column."""
    if not isinstance(given, str):
        return given
    if metadata is None or given not in metadata:
        raise ValueError(f"{name} names {given!r}, which metadata does not have. Pass the labels.")
    column = metadata[given].rename(index=str)
    return column.reindex(ids) if ids else column


def preparation_options(inputs: Inputs, min_prevalence: float, taxonomy: Any, rank: Any) -> dict[str, Any]:
    options: dict[str, Any] = {"min_prevalence": min_prevalence}
    if rank is not None:
        if taxonomy is None or isinstance(taxonomy, Tree):
            raise ValueError("rank needs lineages as taxonomy. Pass them, or leave rank out.")
        options |= {"taxonomy": taxonomy, "rank": rank}
    return options | (
        {"pseudocount": "by-part"} if is_chemistry(list(inputs.table.columns)) else {"same_total": True}
    )


def _associations(
    inputs: Inputs, rule: Preparation, is_needed: bool, **options: Any
) -> tuple[Associations | None, str]:
    y = inputs.y
    classes = inputs.classes
    counts = rule.counts(inputs.table)
    if classes:
        y = y.map(classes.__getitem__).astype("category")
    options |= {
        name: inputs.by_sample.get(name) for name in ("covariates", "groups", "cohorts", "time", "offset")
    }
    if (totals := inputs.by_sample.get("totals")) is not None:
        # The parts that were filtered out have their share of the total too.
        amounts = read_totals(totals_as_amounts(totals)) * counts.sum(axis=1) / inputs.table.sum(axis=1)
        # Their unit plays no role, and around 1 they are not taken for logs a second time.
        options["totals"] = amounts / amounts.median()
    if isinstance(y, Survival):
        # Its name was judged already, beside its words.
        y = replace(y, event=y.event.rename("event"))
    positive = classes[1] if classes and len(classes) == 2 else None
    try:
        return associations(counts, y, loss=inputs.loss, positive=positive, **options), ""
    except UntestableError as error:
        if is_needed:
            raise
        return None, str(error)
