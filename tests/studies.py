"""The real studies that tests and benchmarks share, read from the folder that `TORCHLC_DATA` names."""

import os
import warnings
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import torchlc


@dataclass
class RealStudy:
    """`y` is a measured response, `labels` two classes, and `groups` the subjects, if they repeat."""

    counts: pd.DataFrame
    y: np.ndarray
    labels: np.ndarray
    lineages: list | None = None
    groups: np.ndarray | None = None

    def table(self, min_prevalence=0.1):
        return torchlc.prepare(self.counts, min_prevalence=min_prevalence)

    @property
    def taxonomy(self):
        return pd.Series(self.lineages, self.counts.columns)


def root():
    return Path(os.environ["TORCHLC_DATA"])


def read_r(name):
    import rdata

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return (rdata.read_rds if name.endswith("RDS") else rdata.read_rda)(root() / name)


def frame(values, names):
    return pd.DataFrame(np.asarray(values, dtype=float), columns=[str(name) for name in names])


def halves(y):
    return (y > np.median(y)).astype(float)


def from_dataset(data):
    y = data.y.numpy()
    return RealStudy(frame(data.counts, data.names), y, halves(y), data.taxonomy)


@cache
def combo():
    return from_dataset(torchlc.datasets.load_combo())


@cache
def soil():
    return from_dataset(torchlc.datasets.load_soil())


@cache
def crohn():
    data = read_r("coda4microbiome/Crohn.rda")
    ill = (np.asarray(data["y_Crohn"]) == "CD").astype(float)
    return RealStudy(frame(data["x_Crohn"], data["x_Crohn"].columns), ill, ill)


@cache
def yachida_classes():
    data = read_r("FLORAL/YachidaS_2019.Rdata")
    return frame(data["x"], data["x"].coords["dim_1"].values), np.asarray(data["y"])


@cache
def yachida():
    """Cancer against health."""
    counts, classes = yachida_classes()
    kept = np.isin(classes, ["CRC", "healthy"])
    ill = (classes[kept] == "CRC").astype(float)
    return RealStudy(counts[kept].reset_index(drop=True), ill, ill, list(counts.columns))


@cache
def ecam():
    """The day of life varies within an infant, and the mode of delivery does not."""
    data = read_r("coda4microbiome/ecam_filtered.rda")
    names, sheet = [str(name) for name in data["taxanames"]], data["metadata"]
    caesarean = (np.asarray(sheet["delivery"]) == "Cesarean").astype(float)
    day, infant = np.asarray(sheet["day_of_life"], dtype=float), np.asarray(sheet["studyid"], dtype=int)
    return RealStudy(frame(data["x_ecam"], names), day, caesarean, names, infant)


@cache
def ravel():
    counts = pd.read_csv(root() / "MLRepo-ravel/taxatable.txt", sep="\t", index_col=0).T
    score = pd.read_csv(root() / "MLRepo-ravel/task-nugent-score.txt", sep="\t", index_col=0)["Var"]
    y = score.to_numpy(dtype=float)
    return RealStudy(frame(counts.loc[score.index], counts.columns), y, 1.0 * (y >= 7), list(counts.columns))


@cache
def central_park():
    data = read_r("CentralPark/cps_pH_processed.RDS")
    lineages = [str(tip).split("::")[1:] for tip in data["tree"]["tip.label"]]
    y = np.asarray(data["y"])
    return RealStudy(frame(data["x"], [lineage[-1] for lineage in lineages]), y, halves(y), lineages)


@cache
def rocks():
    """Simulated parts that vary little, as the major oxides of one rock type do."""
    rng = np.random.default_rng(0)
    amounts = np.exp(rng.normal(0, 1, 24) + rng.normal(0, 0.1, (120, 24)))
    shares, y = 100 * amounts / amounts.sum(1, keepdims=True), rng.gamma(4, size=120)
    lineages = [["rock", f"group_{part // 4}", f"oxide_{part}"] for part in range(24)]
    return RealStudy(frame(shares, [lineage[-1] for lineage in lineages]), y, halves(y), lineages)


@cache
def mice():
    """Weeks to diabetes."""
    counts = pd.read_csv(root() / "MiSurv/otu.tab.txt", sep="\t", index_col=0).T
    sheet = pd.read_csv(root() / "MiSurv/sam.dat.txt", sep="\t", index_col=0).loc[counts.index]
    event = sheet["T1D"].to_numpy(dtype=float)
    return RealStudy(
        frame(counts, counts.columns), torchlc.Survival(sheet["T1Dweek"].to_numpy(dtype=float), event), event
    )


def read_quietly(reader, name, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", torchlc.DataWarning)
        return reader(root() / name, **options)


@cache
def mmuphin():
    """Colorectal cancer. `groups` are the five cohorts."""
    sheet = read_quietly(torchlc.io.read_metadata, "MMUPHin/CRC_meta.RData")
    table = read_quietly(torchlc.io.read_table, "MMUPHin/CRC_abd.RData", metadata=sheet)
    sheet = sheet.loc[table.index]
    ill = (sheet["study_condition"] == "CRC").to_numpy(float)
    return RealStudy(table, ill, ill, groups=sheet["studyID"].to_numpy())


@cache
def hmp2():
    """Dysbiosis, which comes and goes within a subject."""
    sheet = read_quietly(torchlc.io.read_metadata, "HMP2/HMP2_metadata.tsv")
    table = read_quietly(torchlc.io.read_table, "HMP2/HMP2_taxonomy.tsv", metadata=sheet)
    table = table[table.sum(axis=1) > 0]
    sheet = sheet.loc[table.index]
    is_dysbiotic = (sheet["dysbiosis_binary"] == "Yes").to_numpy(float)
    return RealStudy(table, sheet["dysbiosis"].to_numpy(), is_dysbiotic, groups=sheet["subject"].to_numpy())


@cache
def atlas():
    """Each adult's first sample. `groups` are the projects."""
    sheet = read_quietly(torchlc.io.read_metadata, "atlas1006/atlas1006.rda").drop_duplicates("subject")
    table = read_quietly(torchlc.io.read_table, "atlas1006/atlas1006.rda").loc[sheet.index]
    age = sheet["age"].fillna(sheet["age"].median()).to_numpy(float)
    return RealStudy(table, age, halves(age), groups=sheet["project"].astype(str).to_numpy())


def known_truth(prefix):
    sheet = read_quietly(torchlc.io.read_metadata, f"known-truth/{prefix}_sample_metadata.tsv")
    table = read_quietly(torchlc.io.read_table, f"known-truth/{prefix}_count_matrix.tsv", metadata=sheet)
    return table, sheet.loc[table.index]


@cache
def gums():
    """Plaque above and below the gum line: the table, its sheet, and each OTU's need of oxygen."""
    prefix = "HMP_2012_16S_gingival_V35_subset"
    taxa = pd.read_csv(root() / f"known-truth/{prefix}_taxonomy_table.tsv", sep="\t", index_col=0)
    return *known_truth(prefix), taxa["taxon_annotation"]


@cache
def spike_ins():
    """Stool with fixed amounts of three bacteria: the table, its sheet, and those three."""
    table, sheet = known_truth("Stammler_2016_16S_spikein")
    return table, sheet, [name for name in table if name.endswith("XXXX")]


@cache
def diet_trial():
    name = "diet-trial/phyloseq_obj_PilotStudy_tree_redo_fwdONLY.rds"
    return read_quietly(torchlc.io.read_table, name), read_quietly(torchlc.io.read_metadata, name)


@cache
def hmp_stool():
    counts = np.asarray(read_r("HMP-stool/stool.otu.tab.rda")["stool.otu.tab"]).T
    return RealStudy(frame(counts, range(counts.shape[1])), None, None)


@cache
def kim():
    return RealStudy(read_quietly(torchlc.io.read_table, "metabolome/genera.counts.tsv"), None, None)


METABOLOMES = {
    "Kim": "metabolome",
    "Erawijantari": "metabolomes/ERAWIJANTARI_GASTRIC_CANCER_2020",
    "He": "metabolomes/HE_INFANTS_MFGM_2019",
    "Kostic": "metabolomes/KOSTIC_INFANTS_DIABETES_2015",
    "Sinha": "metabolomes/SINHA_CRC_2016",
}


@cache
def metabolome(name):
    """The genera, the metabolites, and the subjects."""
    folder = root() / METABOLOMES[name]
    table, levels = (
        pd.read_csv(file, sep="\t", index_col=0) for file in (*folder.glob("genera*"), folder / "mtb.tsv")
    )
    subjects = table.index.to_series()
    if (sheet := folder / "metadata.tsv").exists():
        subjects = pd.read_csv(sheet, sep="\t", index_col="Sample")["Subject"].loc[table.index]
    return table, levels.loc[table.index], subjects
