"""From a feature table and a metadata sheet to the stable taxa, a log-ratio model and plots.

It shows the steps one by one. `torchlc analyse` adds held-out performance, a test and a report.
"""

import argparse
import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt

import torchlc
from torchlc import io, plot
from torchlc.command import with_flags


def parser() -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(description=__doc__)
    add = options.add_argument
    add("table")
    add("metadata")
    add("--target", required=True, help="the response's column")
    add("--covariates", nargs="+", default=[], metavar="COLUMN")
    add("--positive", help="for a target with two classes, the one to code as 1")
    add("--output", type=Path, default=Path("output"), help="the folder for plots, tables and the model")
    add = options.add_argument_group("reading").add_argument
    add("--samples", choices=["rows", "columns"], help="where the table has its samples")
    add("--label", help="the label to take from a mothur file")
    add("--sheet", help="the table's sheet in a workbook")
    add("--metadata-sheet")
    add("--id-column", help="the metadata's column of sample ids")
    add("--encoding", help="the code page of all text files")
    add("--decimal", choices=[".", ","])
    add("--r-names", action="store_true", help="match ids that R has rewritten")
    add = options.add_argument_group("filtering").add_argument
    add("--drop", nargs="+", default=[], metavar="SAMPLE")
    add("--drop-unmatched", action="store_true", help="leave out samples without metadata")
    add("--drop-missing", action="store_true", help="leave out samples without the target or a covariate")
    add("--min-total", type=float, default=0, help="keep parts with at least this total")
    add("--min-prevalence", type=float, default=0, help="keep parts present in this share of the samples")
    add("--taxonomy", help="a file with lineages, which may be the table; it names the taxa")
    add("--rank", help="aggregate to this rank of --taxonomy, or take it from a MetaPhlAn table")
    add = options.add_argument_group("model").add_argument
    add("--loss", choices=["ls", "huber", "logistic", "squared-hinge", "huberized-hinge"])
    add("--groups", metavar="COLUMN", help="the column of subjects, where they have several samples")
    add("--q", type=int, help="for a classifier, count the first q parts in place of the calibrated rule")
    add("--ridge", type=float, default=0, help="for a refit whose parts separate the classes")
    add("--subsamples", type=int, default=500)
    add("--threshold", type=float, default=0.7)
    add("--seed", type=int, default=0)
    return options


def read(given: argparse.Namespace) -> io.Joined:
    text = {"encoding": given.encoding, "decimal": given.decimal}
    metadata = io.read_metadata(given.metadata, id_column=given.id_column, sheet=given.metadata_sheet, **text)
    layout = {"rank": None if given.taxonomy else given.rank, "label": given.label, "sheet": given.sheet}
    table = io.read_table(given.table, given.samples, metadata=metadata, **layout, **text)
    if unknown := [sample for sample in given.drop if sample not in table.index]:
        raise ValueError(f"--drop names {unknown}, which the table does not have.")
    if given.drop:
        print(f"Dropped {len(given.drop)} on request: {', '.join(given.drop)}")
    return io.join(
        table.drop(index=given.drop),
        metadata.drop(index=given.drop, errors="ignore"),
        given.target,
        given.covariates,
        positive=given.positive,
        drop_unmatched=given.drop_unmatched,
        drop_missing=given.drop_missing,
        r_names=given.r_names,
    )


def analyse(given: argparse.Namespace) -> None:
    print(data := read(given))
    taxonomy = io.read_taxonomy(given.taxonomy, encoding=given.encoding) if given.taxonomy else None
    ranks = {"taxonomy": taxonomy, "rank": given.rank} if given.taxonomy and given.rank else {}
    rule = torchlc.Preparation.fit(
        data.table, min_total=given.min_total, min_prevalence=given.min_prevalence, **ranks
    )
    print(rule, end="\n\n")
    X, loss = rule.transform(data.table), given.loss or ("logistic" if given.positive else "huber")
    model = {"loss": loss, "covariates": data.covariates}
    counting = "first" if given.q and loss not in ("ls", "huber") else "calibrated"
    if given.groups and given.groups not in data.metadata:
        raise ValueError(f"--groups names {given.groups!r}, which the metadata does not have.")
    model |= {"q": given.q, "groups": data.metadata[given.groups] if given.groups else None}
    stable = torchlc.stability_selection(
        X, data.y, given.subsamples, given.threshold, given.seed, rule=counting, **model
    )
    print(stable, end="\n\n")
    if taxonomy is not None and not ranks:
        for part, lineage in taxonomy.reindex(stable.selected_names).iterrows():
            print(f"  {part}: {'; '.join(lineage.dropna())}")

    given.output.mkdir(parents=True, exist_ok=True)
    rule.counts(data.table).to_csv(given.output / "table.csv", float_format="%.17g")
    stable.to_frame().to_csv(given.output / "stability.csv")
    save(plot.stability_profile(stable), given.output / "stability.png")
    print(refit := stable.refit(given.ridge))
    refit.fit.save(given.output / "model.pt")
    save(plot.coefficients(refit), given.output / "coefficients.png")
    save(plot.predictions(refit), given.output / "predictions.png")
    print(f"\nPlots, tables and the model are in {given.output}")


def save(ax: plt.Axes, file: Path) -> None:
    ax.figure.savefig(file, dpi=150)
    plt.close(ax.figure)


if __name__ == "__main__":
    warnings.showwarning = lambda message, *_: print(f"Warning: {with_flags(message)}", file=sys.stderr)
    try:
        analyse(parser().parse_args())
    except (ValueError, OSError) as error:
        sys.exit(f"Error: {with_flags(error)}")
