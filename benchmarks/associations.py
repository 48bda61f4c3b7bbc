"""What `associations` names on real tables, with planted changes and with none; and the test for any signal.

python -m benchmarks.associations [--draws 40] [--baseline FOLDER] [--only thinning designs known others]
"""

import argparse
import importlib
import sys

import numpy as np

import torchlc
from tests import changes, planted_designs, studies, thinning

from .timing import print_row


def means(function, draws, *arguments):
    return np.mean([function(*arguments, seed) for seed in range(draws)], 0)


def by_thinning(methods, draws):
    def run(name, design, seed):
        counts, y, is_true = thinning.planted(name, design, seed)
        return [thinning.false_share_and_power(named(counts, y), is_true) for named in methods.values()]

    print_row("Design", *(f"{name}: {what}" for name in methods for what in ("false", "power")), header=True)
    for design in thinning.DESIGNS:
        found = np.mean([means(run, draws, name, design) for name in thinning.TABLES], 0)
        print_row(design, *(f"{100 * share:.0f}" for share in found.ravel()))
    for design in ("A tenth of the parts change", "Most of the common parts fall"):
        doubts = []
        for name in thinning.TABLES:
            for seed in range(draws):
                counts, y, is_true = thinning.planted(name, design, seed)
                found = thinning.unwarned(counts, y)
                false, _ = thinning.false_share_and_power((found.q_value < 0.05).numpy(), is_true)
                doubts.append((found.is_reference_in_doubt, false > 0.25))
        warned, is_misled = np.array(doubts).T
        print(f"{design}: a warning in {warned.mean():.0%} of the runs,", end=" ")
        print(f"and in {warned[is_misled].sum()} of the {is_misled.sum()} with over a quarter false")


def by_design(library, draws):
    def mean(design, has_change):
        names = planted_designs.DESIGNS[design][2]
        seeds = range(5 * draws // len(names))
        runs = [
            planted_designs.figures(design, name, has_change, seed, library)
            for name in names
            for seed in seeds
        ]
        return np.ma.masked_invalid(runs).mean(0).filled(np.nan)

    print_row("Design", "No change: false", "False", "Power", "Intervals that hold", header=True)
    for design in planted_designs.DESIGNS:
        shares = [mean(design, False)[0], *mean(design, True)]
        print_row(design, *("" if np.isnan(share) else f"{100 * share:.0f}" for share in shares))


def known_answers(methods):
    table, sheet, oxygen = studies.gums()
    is_above = (sheet["body_subsite"] == "supragingival_plaque").to_numpy(float)
    shares = table.div(table.sum(axis=1), axis=0)
    is_lower = (shares[is_above == 1].mean() < shares[is_above == 0].mean()).to_numpy()
    is_anaerobe = (oxygen[table.columns] == "anaerobic").to_numpy()
    print_row(
        "The gum line", "OTUs named", "Anaerobes, commoner below", "Anaerobes, commoner above", header=True
    )
    for name, named in methods.items():
        found = named(table.to_numpy(), is_above)
        print_row(name, found.sum(), *((found & is_anaerobe & side).sum() for side in (is_lower, ~is_lower)))


def by_resequencing(given):
    print_row("Table", "Planted", "How", "True", "False", "Median: true", "Median: false", header=True)
    for name in given.tables:
        for count in (5, 20):
            for way in changes.WAYS:
                found = means(changes.from_signal, given.draws // 2, name, count, way)
                print_row(name, count, way, *(f"{value:.1f}" for value in found))
    print("\nThe share of runs that name any part, with no change planted\n")
    print_row("Table", *changes.NULLS, header=True)
    for name in given.tables:
        runs = [
            [changes.from_noise(name, kind, seed) for seed in range(3 * given.draws)]
            for kind in changes.NULLS
        ]
        print_row(name, *(f"{share:.0%}" for share in np.greater(runs, 0).mean(1)))
    print()
    print_row(
        "Table", "Deeper cases: named", "Warned", "Pairs, true and false: ours / paired t-test", header=True
    )
    for name in given.tables:
        count, warned = means(changes.from_depth, given.draws, name)
        pairs = "{:.1f}, {:.1f} / {:.1f}, {:.1f}".format(*means(changes.from_pairs, given.draws, name))
        print_row(name, f"{count:.1f}", f"{warned:.0%}", pairs)
    print()
    print_row("The test for any signal, with visits", "Level", "Power", header=True)
    for loss in ("ls", "logistic"):
        runs = [
            [changes.signal_with_visits(loss, strength, seed) for seed in range(5 * given.draws)]
            for strength in (0, 0.5)
        ]
        print_row(loss, *(f"{share:.0%}" for share in np.less_equal(runs, 0.05).mean(1)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=40)
    parser.add_argument("--tables", nargs="+", choices=changes.TABLES, default=changes.TABLES)
    parser.add_argument("--baseline", help="a folder with the last release as the package `baseline`")
    parser.add_argument("--only", nargs="+", default=["thinning", "designs", "known", "others"])
    given = parser.parse_args()
    methods = {"torchlc": lambda *study: (thinning.unwarned(*study).q_value < 0.05).numpy()}
    libraries = [torchlc]
    if given.baseline:
        sys.path.append(given.baseline)
        release = importlib.import_module("baseline")
        libraries.append(release)
        methods["Release"] = lambda *study: (thinning.unwarned(*study, release).q_value < 0.05).numpy()
    methods["Median"] = changes.named_by_median
    if "thinning" in given.only:
        by_thinning(methods, given.draws)
    for library in libraries if "designs" in given.only else ():
        print(f"\n{library.__name__}\n")
        by_design(library, given.draws)
    if "known" in given.only:
        known_answers(methods)
    if "others" in given.only:
        by_resequencing(given)


if __name__ == "__main__":
    main()
