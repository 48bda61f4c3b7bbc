"""What stability selection and de-biasing find in noise and in planted signals, on the real tables."""

import argparse

import numpy as np

from tests.calibration import NOISES, TABLES, cases


def selection(case, draws):
    noise = [np.mean([case.from_noise(kind, seed) for seed in range(draws)]) for kind in NOISES]
    before = np.mean([case.from_noise(NOISES[seed % 3], seed, False) for seed in range(max(3, draws // 2))])
    new, old = (np.mean([case.from_signal(seed, rule) for seed in range(draws)], 0) for rule in (True, False))
    is_met = max(noise) <= 1 and new[0] >= old[0] - 0.5 and new[1] <= 1.2
    cells = [" / ".join(f"{value:.1f}" for value in noise), f"{before:.1f}"]
    return [*cells, *(f"{true:.1f} and {false:.1f}" for true, false in (new, old))], is_met


def standardised(case, draws):
    """Like with like: lambda_0 on standardised columns, which only regression has."""
    noise = [
        np.mean([case.from_noise(kind, seed, False, standardize=True) for seed in range(draws)])
        for kind in NOISES
    ]
    true, false = np.mean([case.from_signal(seed, False, standardize=True) for seed in range(draws)], 0)
    return [" / ".join(f"{value:.1f}" for value in noise), f"{true:.1f} and {false:.1f}"], max(noise) <= 1


def inference(case, draws):
    found = np.array([[case.null_inference(kind, seed) for seed in range(draws)] for kind in NOISES]).mean(1)
    level, hits, untested = found.mean(0)
    cells = [
        " / ".join(f"{100 * value:.1f}" for value in found[:, 0]),
        f"{100 * hits:.0f}",
        f"{100 * untested:.0f}",
    ]
    return cells, 0.03 <= level <= 0.07 and hits <= 0.1


HEADS = {
    selection: ["Noise, calibrated", "Noise, other rule", "True and false, calibrated", "The other rule"],
    standardised: ["Noise, standardised lambda_0", "True and false"],
    inference: ["% of p below 0.05", "% of runs with a q below 0.05", "% NaN"],
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=TABLES)
    parser.add_argument("--tasks", nargs="+", default=["regression", "classes", "trac"])
    parser.add_argument("--only", choices=["selection", "standardised", "inference"])
    parser.add_argument("--draws", type=int, default=20, help="for each kind of noise, and of the signal")
    options = parser.parse_args()
    for measure, head in HEADS.items():
        if options.only not in (None, measure.__name__):
            continue
        print(f"\nNoise is {' / '.join(NOISES)}.\n\n| Table | Task | {' | '.join(head)} | Targets |")
        print("| --- " * (len(head) + 3) + "|")
        for case in cases(options.tables, options.tasks):
            if (
                measure is selection
                or case.task == "regression"
                or (measure is inference and case.task != "trac")
            ):
                cells, is_met = measure(case, options.draws)
                print(
                    "|",
                    " | ".join([case.name, case.task, *cells, "met" if is_met else "missed"]),
                    "|",
                    flush=True,
                )
