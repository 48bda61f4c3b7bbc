"""The flags that say how files are read, which all actions share."""

import argparse


def add_files(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "table", metavar="TABLE", help="the counts or amounts: a file, or a folder of reports"
    )
    command.add_argument(
        "metadata", metavar="METADATA", nargs="?", help="the samples' sheet, if TABLE does not hold it"
    )
    add = command.add_argument_group("reading").add_argument
    add("--samples", choices=["rows", "columns"], help="where the table has its samples")
    add("--parts", nargs="+", metavar="NAME", help="the parts, in place of any guess")
    add("--id-column", metavar="COLUMN", help="the table's column of ids")
    add("--metadata-id-column", metavar="COLUMN")
    add("--empty", choices=["zero", "limit", "missing"], help="what a blank cell means")
    add(
        "--logged",
        metavar="FORM",
        help="the logarithm to undo: ln, log2, log10, log2+1 and the like, clr or rclr; or no",
    )
    add("--rank", help="the rank to take from a stacked table, or to sum to with --taxonomy")
    add("--label", help="the label to take from a mothur file")
    add("--sheet", help="the table's sheet in a workbook, or its object in an R file")
    add("--metadata-sheet", metavar="SHEET")
    add("--encoding", help="the code page of all text files")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, . or ,")
    add(
        "--strip-suffix",
        default="",
        metavar="TEXT",
        help="take this off the end of the ids of the table and the targets",
    )


def add_targets_file(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("reading the file of --targets").add_argument
    add("--targets-sheet", metavar="SHEET", help="by default --sheet, if the table has no sheets")
    add("--targets-id-column", metavar="COLUMN")
    add("--targets-empty", choices=["zero", "limit", "missing"], help="by default --empty")
