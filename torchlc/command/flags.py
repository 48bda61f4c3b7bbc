"""The command's flags."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .. import __version__
from .file_flags import add_files, add_targets_file

_LOSSES = ("ls", "huber", "logistic", "squared-hinge", "huberized-hinge", "multinomial", "poisson", "cox")


def _condition(text: str) -> tuple[str, list[str]]:
    column, _, values = text.partition("=")
    if not (column and values):
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form COLUMN=A,B")
    return column.strip(), values.split(",")


def _add_where(add: Callable[..., Any]) -> None:
    add(
        "--where",
        type=_condition,
        action="append",
        default=[],
        metavar="COLUMN=A,B",
        help="only these samples; it may be repeated",
    )


def _add_validation(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("a second cohort").add_argument
    add(
        "--validate",
        type=Path,
        metavar="DIR",
        help="score the predictions against the known outcome, and write a report there",
    )
    add("--target", metavar="COLUMN", help="the outcome, if it has another name than in the analysis")
    add("--event", metavar="COLUMN", help="likewise the events")
    add("--groups", metavar="COLUMN", help="likewise the subjects")
    add(
        "--targets",
        metavar="FILE",
        help="for a model of many outcomes: those, if METADATA does not hold them",
    )
    _add_where(add)


def _add_analysis(command: argparse.ArgumentParser) -> None:
    add = command.add_mutually_exclusive_group(required=True).add_argument
    add("--target", metavar="COLUMN", help="the outcome: numbers, classes, counts, or a time")
    add("--targets", metavar="FILE", help="many outcomes, such as metabolites: every numeric column of FILE")
    add = command.add_argument
    add(
        "--output",
        type=Path,
        default=Path("output"),
        metavar="DIR",
        help="the folder to write (default: output)",
    )
    add = command.add_argument_group("the study").add_argument
    add("--covariates", nargs="+", default=[], metavar="COLUMN", help="what to adjust for")
    add("--adjust-depth", action="store_true", help="adjust for the log of each sample's total")
    add("--groups", metavar="COLUMN", help="the subjects, where they have several samples")
    add(
        "--cohorts",
        metavar="COLUMN",
        help="studies, sites or batches: adjusted for, and each held out in turn",
    )
    add(
        "--categorical",
        nargs="+",
        action="extend",
        default=[],
        metavar="COLUMN",
        help="take these as categories, as they are typed",
    )
    add(
        "--numeric",
        nargs="+",
        action="extend",
        default=[],
        metavar="COLUMN",
        help="take these as numbers, as they are typed",
    )
    add("--rescale", action="store_true", help="take a skewed target in logs, and pull in its wild values")
    add("--positive", metavar="CLASS", help="of two classes, the cases")
    add("--control", metavar="CLASS", help="the class with which each other is compared")
    add("--time", metavar="COLUMN", help="test how the change over this time differs with the target")
    add(
        "--reference", nargs="+", metavar="PART", help="parts that are known not to change, such as spike-ins"
    )
    add("--totals", metavar="COLUMN", help="each sample's measured total, for absolute effects")
    add("--event", metavar="COLUMN", help="for a survival time: 1 for an event, 0 for censoring")
    add("--start", metavar="COLUMN", help="with --event: the time of entry")
    add("--strata", metavar="COLUMN", help="with --event: groups with a baseline hazard each")
    add("--offset", metavar="COLUMN", help="with --loss poisson: the log of the exposure")
    clades = command.add_argument_group(
        "clades, to select beside single parts"
    ).add_mutually_exclusive_group()
    clades.add_argument("--taxonomy", metavar="FILE", help="lineages; it may be TABLE")
    clades.add_argument("--tree", metavar="FILE", help="a Newick tree")
    add = command.add_argument_group("samples and parts").add_argument
    add(
        "--min-prevalence",
        type=float,
        default=0.1,
        metavar="SHARE",
        help="keep parts in this share of the samples (default: 0.1)",
    )
    _add_where(add)
    add("--min-depth", type=float, default=0, metavar="READS", help="leave out samples with fewer reads")
    add("--drop", nargs="+", default=[], metavar="SAMPLE")
    add("--drop-unmatched", action="store_true", help="leave out samples without metadata")
    add("--r-names", action="store_true", help="match ids that R has rewritten")
    add = command.add_argument_group("the method").add_argument
    add("--loss", choices=_LOSSES, help="by default it follows the target")
    add("--subsamples", type=int, default=100, metavar="N")
    add(
        "--threshold",
        type=float,
        default=0.7,
        metavar="SHARE",
        help="the stability that a part needs (default: 0.7)",
    )
    add("--seed", type=int, default=0)


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        "torchlc", description="Find the taxa or components that matter for an outcome."
    )
    top.add_argument("--version", action="version", version=f"torchlc {__version__}")
    commands = top.add_subparsers(dest="command", required=True)
    purposes = {
        "analyse": "from a table and an outcome to a report",
        "predict": "apply the model of an analysis to a new table",
        "inspect": "show how a file is read",
    }
    analyse, predict, inspect = (
        commands.add_parser(name, help=text, description=text) for name, text in purposes.items()
    )
    predict.add_argument("model", metavar="MODEL", type=Path, help="the --output of analyse")
    predict.add_argument(
        "--output", type=Path, metavar="FILE", help="the CSV to write, in place of the screen"
    )
    predict.add_argument("--fill-absent", action="store_true", help="take parts that the table lacks as 0")
    predict.add_argument(
        "--taxonomy", metavar="FILE", help="for a model of a rank: the lineages of the new table"
    )
    for command in (analyse, predict, inspect):
        add_files(command)
    _add_analysis(analyse)
    _add_validation(predict)
    for command in (analyse, predict):
        add_targets_file(command)
    return top
