"""Depth that goes with y must name nothing, and thinning must not depend on the order of a table."""

import numpy as np
import pytest

import torchlc
from torchlc.inference.associations.depth import thinned

from ... import thinning
from .tables import counts_with

Y = np.arange(60) % 2


def uneven(ratio, seed=0):
    table, _ = counts_with(0 * Y, 150, seed, depth=6000, noise=1.5)
    return table.transform(
        lambda counts: np.random.default_rng([seed, int(counts.sum())]).binomial(counts, 1 / ratio**Y)
    )


@pytest.mark.parametrize("ratio", [4, 30])
def test_the_level_holds_at_any_ratio_of_depths(ratio):
    assert sum(bool(thinning.unwarned(uneven(ratio, seed), Y).associated) for seed in range(20)) <= 2


def test_the_warning_says_what_was_done():
    with pytest.warns(torchlc.DataWarning, match="factor of 4.0.*thinned"):
        torchlc.associations(uneven(4), Y)


def test_the_result_depends_on_the_seed_and_on_no_order():
    table, order = uneven(4), np.random.default_rng(0).permutation(60)
    found = thinning.unwarned(table, Y).to_frame()
    shuffled = thinning.unwarned(table.iloc[order, ::-1], Y[order]).to_frame().loc[found.index]
    assert shuffled.to_numpy() == pytest.approx(found.to_numpy(), abs=1e-8, nan_ok=True)
    assert not thinning.unwarned(table, Y, seed=1).to_frame()["effect"].equals(found["effect"])


def test_thinned_reads_are_binomial():
    found = thinned(np.full((1, 20_000), 10.0), np.array([0.3]), 0)
    assert (found.mean(), found.var()) == pytest.approx((3, 2.1), rel=0.03)


def test_a_handful_of_reads_is_told_of():
    table, _ = counts_with(Y)
    table.loc["s3"] = [1] * 5 + [0] * 15
    with pytest.warns(torchlc.DataWarning, match="1 of the samples have at most 5 reads.*'s3'.*min_depth"):
        torchlc.associations(table, Y)


@pytest.mark.parametrize("design", [name for name in thinning.DESIGNS if "deep" in name])
@pytest.mark.sweep
def test_a_slice_of_the_benchmark_on_real_reads(design, data_root):
    shares = []
    for seed in range(20):
        counts, y, is_true = thinning.planted("hmp_stool", design, seed)
        is_named = (thinning.unwarned(counts, y).q_value < 0.05).numpy()
        shares.append(thinning.false_share_and_power(is_named, is_true)[0])
    assert np.mean(shares) <= 0.1


def shares(counts):
    return counts.div(counts.sum(axis=1), axis=0)


HIDDEN = {
    "rounded percentages": lambda counts: (100 * shares(counts)).round(2),
    "counts per million": lambda counts: (1e6 * shares(counts)).round(),
    "shares without singletons": lambda counts: shares(counts * (counts > 1)),
    "counts from five on": lambda counts: counts * (counts >= 5),
}


@pytest.mark.parametrize("form", HIDDEN)
@pytest.mark.sweep
def test_the_level_holds_where_reads_were_scaled_or_filtered(form):
    tables = [HIDDEN[form](uneven(6, seed)) for seed in range(20)]
    assert sum(bool(thinning.unwarned(table, Y).associated) for table in tables) <= 2


def test_the_reads_behind_counts_per_million_are_found():
    with pytest.warns(torchlc.DataWarning, match="y follows.*factor of 6.0"):
        torchlc.associations(HIDDEN["counts per million"](uneven(6)), Y)


def test_a_depth_that_can_only_be_guessed_is_told_of():
    with pytest.warns(torchlc.DataWarning, match="least share that a sample detects.*raw counts"):
        torchlc.associations(HIDDEN["shares without singletons"](uneven(6)), Y)


def test_concentrations_without_zeros_are_never_thinned():
    table = shares(counts_with(np.outer(Y, [0] * 19 + [-3]), depth=10**7)[0]).round(9)
    found = torchlc.associations(table, Y)
    assert found.associated == ["t19"] and found.effect.equal(torchlc.associations(table, Y, seed=1).effect)
