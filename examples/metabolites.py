"""Which of 462 metabolites do the gut's genera predict? From two files to a report in output/metabolites.

TORCHLC_DATA must name a folder with metabolome/; docs/example-data.md has its source.
"""

import argparse
import os
from pathlib import Path

import torchlc

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="20 metabolites, to check that it works")
given, folder = parser.parse_args(), Path(os.environ["TORCHLC_DATA"], "metabolome")
table = torchlc.io.read_table(folder / "genera.counts.tsv")
levels = torchlc.io.read_metadata(folder / "mtb.tsv").iloc[:, : 20 if given.quick else None]

many = torchlc.analyse_many(table, levels)
print(many)
print("What all metabolites share:", {name: round(value, 2) for name, value in many.hyperparameters.items()})
print(many.predict_frame(table.iloc[:3])[many.predictable[:2]])
many.save("output/metabolites")
print("The report is output/metabolites/report.html")
