"""What `associations` names on real tables, with planted changes and with none; and the test for any signal.

python -m benchmarks.associations [--draws 20]
"""

import argparse

import numpy as np

from tests import changes

from .timing import print_row


def means(function, draws, *arguments):
    return np.mean([function(*arguments, seed) for seed in range(draws)], 0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=20)
    parser.add_argument("--tables", nargs="+", choices=changes.TABLES, default=changes.TABLES)
    given = parser.parse_args()
    print("True, false: ours / the median-corrected regression's\n")
    print_row("Table", "Planted", *changes.WAYS, "False, of all that we name", header=True)
    for name in given.tables:
        for count in (5, 20):
            found = np.array(
                [means(changes.from_signal, given.draws, name, count, way) for way in changes.WAYS]
            )
            cells = ["{:.1f}, {:.1f} / {:.1f}, {:.1f}".format(*row) for row in found]
            print_row(name, count, *cells, f"{found[:, 1].sum() / found[:, :2].sum():.0%}")
    print("\nThe share of runs that name any part, with no change planted\n")
    print_row("Table", *changes.NULLS, header=True)
    for name in given.tables:
        runs = [
            [changes.from_noise(name, kind, seed) for seed in range(5 * given.draws)]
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
            [changes.signal_with_visits(loss, strength, seed) for seed in range(10 * given.draws)]
            for strength in (0, 0.5)
        ]
        print_row(loss, *(f"{share:.0%}" for share in np.less_equal(runs, 0.05).mean(1)))


if __name__ == "__main__":
    main()
