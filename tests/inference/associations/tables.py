"""Made-up studies whose changes are known."""

import numpy as np
import pandas as pd


def counts_with(log_factors, n_parts=20, seed=0, depth=50_000, noise=0.4, subjects=None):
    """The first parts are multiplied by these (n, k), in absolute amount. Also returns the absolute
    totals."""
    rng, n = np.random.default_rng(seed), len(log_factors)
    log_factors = np.asarray(log_factors, float).reshape(n, -1)
    logs = np.linspace(2, -1, n_parts) + rng.normal(0, noise, (n, n_parts))
    if subjects is not None:
        logs += rng.normal(0, 1.5, (subjects.max() + 1, n_parts))[subjects]
    logs[:, : log_factors.shape[1]] += log_factors
    totals = np.exp(logs).sum(1)
    counts = rng.multinomial(depth, np.exp(logs) / totals[:, None])
    return pd.DataFrame(counts, [f"s{row}" for row in range(n)]).add_prefix("t"), totals


def trial(growth, n_subjects=24, weeks=(0, 2, 4, 8), seed=0):
    """t0 grows in the treated arm alone. t1 differs between the arms from the start, and t2 grows in both."""
    subject, week = np.repeat(np.arange(n_subjects), len(weeks)), np.tile(weeks, n_subjects)
    is_treated = subject % 2
    factors = np.c_[growth(week) * is_treated, 2 * is_treated, 0.2 * week]
    table, _ = counts_with(factors, seed=seed, subjects=subject)
    sheet = {"arm": np.where(is_treated, "treated", "placebo"), "subject": subject, "week": week}
    return table, pd.DataFrame(sheet, table.index)
