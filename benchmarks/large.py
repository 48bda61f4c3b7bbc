"""The command on large studies and files, each in a process of its own on one thread.

python -m benchmarks.large [--rows TEXT]
"""

import argparse
import contextlib
import gzip
import os
import struct
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import biom
import h5py
import numpy as np
import pandas as pd
from scipy import sparse

from .timing import hardware, print_row

COMMAND = [sys.executable, "-m", "torchlc"]


def study(n, p, density, n_classes=2, n_levels=0):
    """Counts, of which 300 parts at most are common and the others are present at `density`; and metadata."""
    rng, common = np.random.default_rng(0), p if density == 1 else 300
    counts = rng.poisson(np.exp(rng.normal(1.5, 1.5, common) + rng.normal(size=(n, common))))
    rare = sparse.random_array(
        (n, p - common), density=density, rng=rng, data_sampler=lambda size: rng.geometric(0.3, size)
    )
    signal = np.log(counts[:, np.argsort(-counts.mean(0))[:4]] + 0.5) @ [1, -1, 1, -1] + rng.logistic(size=n)
    ids = pd.Index([f"s{row}" for row in range(n)], name="sample")
    sheet = pd.DataFrame({"y": signal}, ids)
    if n_classes:
        sheet["y"] = pd.qcut(signal, n_classes, list("abcde"[:n_classes]))
    if n_levels:
        sheet["site"] = [f"site {code}" for code in rng.permutation(n) % n_levels]
    sheet.to_csv("metadata.csv")
    flags = ["metadata.csv", "--target", "y", *["--covariates", "site"] * bool(n_levels)]
    return sparse.hstack([sparse.csr_array(counts), rare.astype(int)]).T.tocsr(), list(ids), flags


def as_biom(*shape):
    counts, ids, flags = study(*shape)
    with h5py.File("table.biom", "w") as file:
        biom.Table(sparse.csr_matrix(counts), [f"otu{row}" for row in range(counts.shape[0])], ids).to_hdf5(
            file, "benchmark"
        )
    return [*COMMAND, "analyse", "table.biom", *flags]


def as_text(*shape, name="table.tsv"):
    counts, ids, flags = study(*shape)
    numerals = np.array(list(map(str, range(counts.max() + 1))), dtype=object)
    with gzip.open(name, "wt", 1) if name.endswith("gz") else open(name, "w") as file:
        print("#OTU ID", *ids, sep="\t", file=file)
        for first in range(0, counts.shape[0], 1000):
            for row, cells in enumerate(numerals[counts[first : first + 1000].toarray()].tolist(), first):
                file.write(f"otu{row}\t" + "\t".join(cells) + "\n")
    return [*COMMAND, "analyse", name, *flags]


def ladder(count):
    Path("tree.nwk").write_text("(" * (count - 1) + "t0" + "".join(f",t{k})" for k in range(1, count)) + ";")
    return [sys.executable, "-c", "import torchlc; torchlc.Tree.from_newick('tree.nwk')"]


def too_large(kind):
    if kind == "h5ad":
        with h5py.File("table", "w") as file:
            file.attrs["encoding-type"] = "anndata"
            file.create_dataset("X", (30_000, 20_000), "f4", chunks=True)
    else:
        with gzip.open("table", "wb", 1) as file:
            file.write(b"X\n" + struct.pack(">5i", 2, 0x40000, 0x20300, 13, 510_000_000) + bytes(2**20))
    return [*COMMAND, "inspect", "table"]


ROWS = {
    "2,000 by 100,000, sparse BIOM": lambda: as_biom(2000, 100_000, 0.01),
    "2,000 by 100,000, gzipped text": lambda: as_text(2000, 100_000, 0.01, name="table.tsv.gz"),
    "10,000 by 2,000, two classes": lambda: as_text(10_000, 2000, 1),
    "300 by 1,000, five classes": lambda: as_text(300, 1000, 1, 5),
    "300 by 1,000, a number, a covariate of 50 levels": lambda: as_text(300, 1000, 1, 0, 50),
    "300 by 1,000, two classes, a covariate of 50 levels": lambda: as_text(300, 1000, 1, 2, 50),
    "3,000 by 1,000, five classes": lambda: as_text(3000, 1000, 1, 5),
    "200 by 200,000, each part in 2%": lambda: as_text(200, 200_000, 0.02),
    "200 by 200,000, all parts common": lambda: as_text(200, 200_000, 1),
    "A ladder-shaped tree of 4,400 leaves": lambda: ladder(4400),
    "A ladder-shaped tree of 20,000 leaves": lambda: ladder(20_000),
    "An h5ad file past the limit": lambda: too_large("h5ad"),
    "An rds file past the limit": lambda: too_large("rds"),
}


def measured(command):
    """Seconds, the peak of the resident memory in GB, and whether it gave a result."""
    # A child's peak starts at its parent's, so a small process stands between.
    between = (
        "import resource as r, subprocess as s, sys; c = s.call(sys.argv[1:], stdout=-3); print(c, "
        "r.getrusage(r.RUSAGE_CHILDREN).ru_maxrss)"
    )
    start, environment = time.perf_counter(), os.environ | {"OMP_NUM_THREADS": "1"}
    done = subprocess.run(
        [sys.executable, "-c", between, *command], env=environment, capture_output=True, text=True
    )
    code, peak = map(int, done.stdout.split())
    return (
        time.perf_counter() - start,
        peak / 1e6,
        "refused" if "the limit is" in done.stderr else done.stderr[-300:] if code else "",
        done.stderr,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", default="", help="only the rows with this text")
    parser.add_argument("--stages", action="store_true", help="also print what the command says")
    given = parser.parse_args()
    print(hardware())
    print_row("Samples by parts", "Seconds", "Peak, GB", "", header=True)
    for name, make in ROWS.items():
        if given.rows in name:
            with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
                seconds, peak, remark, said = measured(make())
            print_row(name, f"{seconds:.0f}", f"{peak:.1f}", remark)
            print(said * given.stages, end="", flush=True)


if __name__ == "__main__":
    main()
