"""Tables that were logged: each is named as such, and the advice gives back its amounts."""

import re

import numpy as np
import pandas as pd
import pytest

import torchlc
from torchlc import DataWarning, io

from ..test_file_cases import outcome

RNG = np.random.default_rng(0)
IDS = pd.Index([f"s{row}" for row in range(30)], name="sample")
LEVELS = np.exp(RNG.normal(2.5, 1.5, 20) + RNG.normal(0, 1, (30, 20)))
COUNTS = pd.DataFrame(RNG.poisson(LEVELS), IDS).add_prefix("asv").astype(float)


def shares(table):
    return table.div(table.sum(axis=1), axis=0)


def centred(logs):
    return logs.sub(logs.mean(axis=1), axis=0)


SHARES, FILLED, SEEN = shares(COUNTS), COUNTS.replace(0, 0.5), COUNTS.where(COUNTS > 0)
with np.errstate(divide="ignore"):
    # The logs, the advice, and the amounts that it gives.
    LOGGED = {
        "ln of shares": (np.log(shares(FILLED)), "ln", shares(FILLED)),
        "log10 of shares with -inf": (np.log10(SHARES), "log10", SHARES),
        "log2 of percentages": (np.log2(100 * shares(FILLED)), "log2", 100 * shares(FILLED)),
        "shares with a pseudocount": (np.log10(SHARES + 1e-5), "log10+1e-05", SHARES),
        "shares whose zeros stay": (np.log10(shares(SEEN)).fillna(0), "log10-nonzero", SHARES),
        "shares plus 1": (np.log1p(SHARES), "ln+1", SHARES),
        "per million plus 1": (np.log2(1e6 * SHARES + 1), "log2+1", 1e6 * SHARES),
        "ln of counts plus 1": (np.log1p(COUNTS), "ln+1", COUNTS),
        "log10 of counts plus 1": (np.log10(COUNTS + 1), "log10+1", COUNTS),
        "counts plus a half": (np.log2(COUNTS + 0.5), "log2+0.5", COUNTS),
        "counts without zeros": (np.log2(COUNTS + 3), "log2", COUNTS + 3),
        "clr": (centred(np.log(FILLED)), "clr", shares(FILLED)),
        "robust clr": (centred(np.log(SEEN)).fillna(0), "rclr", SHARES),
    }


@pytest.mark.parametrize("decimals", [4, 15])
@pytest.mark.parametrize("name", LOGGED)
def test_the_advice_gives_back_the_amounts(write, name, decimals):
    logs, form, amounts = LOGGED[name]
    file = write(logs.round(decimals).to_csv())
    for empty in (None, "limit"):
        table, said = outcome(io.read_table, file, empty=empty)
        assert "logarithms" in said and f"logged={form!r}" in said and "empty=" not in said
        assert (table is None) == (logs < 0).any(axis=None)
    undone = io.read_table(file, logged=form)
    np.testing.assert_allclose(undone, amounts, rtol=1e-3, atol=1e-4)
    assert (undone == 0).equals(amounts == 0)


@pytest.mark.parametrize("name", LOGGED)
def test_a_table_in_memory_is_told_of_too(name):
    logs, form, _ = LOGGED[name]
    for use in (torchlc.prepare, lambda table: torchlc.associations(table, np.arange(30.0))):
        said = outcome(use, logs)[1]
        assert said.count("looks like") == 1 and f"logged={form!r}" in said


def test_logged_intensities_are_warned_of_once_and_can_be_confirmed(write):
    file = write(np.log2(pd.DataFrame(1e4 * LEVELS, IDS).add_prefix("m")).to_csv())
    with pytest.warns(DataWarning, match="looks like logarithms.*logged='no'"):
        table = io.read_table(file)
    torchlc.prepare(table), torchlc.prepare(io.read_table(file, logged="no"))
    np.testing.assert_allclose(io.read_table(file, logged="log2"), 1e4 * LEVELS)


def test_logged_oxides_are_not_taken_for_detection_limits(write):
    oxides = pd.DataFrame(LEVELS[:, :5] / 10, IDS, ["SiO2", "MgO", "CaO", "TiO2", "MnO"])
    with pytest.raises(ValueError, match="looks like logarithms"):
        io.read_table(file := write(np.log10(oxides).to_csv()))
    np.testing.assert_allclose(io.read_table(file, logged="log10"), oxides)


def test_a_wrong_form_is_not_taken_in_silence(write):
    file = write(np.log1p(COUNTS).to_csv())
    for form in ("log2+1", "ln"):
        with pytest.warns(DataWarning, match=re.escape("logged='ln+1'")):
            io.read_table(file, logged=form)
    with pytest.raises(ValueError, match="logged must be"):
        io.read_table(file, logged="log")
    for raw in (COUNTS, SHARES):
        with pytest.raises(ValueError, match="no logarithm taken"):
            io.read_table(write(raw.to_csv()), logged="ln")


def test_what_a_long_table_of_logarithms_does_not_list_is_absent(write):
    file = write("sample,taxon,value\na,X,-1\na,Y,-2\nb,X,-0.5\n")
    np.testing.assert_allclose(io.read_table(file, logged="log10"), [[0.1, 0.01], [10**-0.5, 0]])


@pytest.mark.parametrize("amounts", [COUNTS, SHARES, 100 * SHARES.iloc[:, :9], COUNTS / 70, FILLED])
def test_amounts_raise_no_alarm(write, amounts):
    torchlc.prepare(io.read_table(write(amounts.to_csv())))


SIZES = RNG.uniform(0.3, 3, (30, 1))
# Percentages that no reads are behind, of which a filter has taken the rarest parts.
FILTERED = (100 * shares(pd.DataFrame(LEVELS, IDS)).where(COUNTS.to_numpy() > 0, 0)).add_prefix("asv")
FILTERED = FILTERED[FILTERED.mean().nlargest(14).index]
WITHOUT_ONE_TOTAL = {
    "counts over size factors": (np.log2(COUNTS / SIZES + 1), "log2+1", COUNTS / SIZES),
    "voom": (np.log2(1e4 * (COUNTS + 0.5) / SIZES), "log2", 1e4 * (COUNTS + 0.5) / SIZES),
    "some percentages": (np.log10(100 * SHARES.iloc[:, :12] + 1), "log10+1", 100 * SHARES.iloc[:, :12]),
    "filtered percentages": (np.log1p(FILTERED), "ln+1", FILTERED),
    "clr in base 2": (centred(np.log2(COUNTS + 0.5)), "log2", 2 ** centred(np.log2(COUNTS + 0.5))),
}


@pytest.mark.parametrize("name", WITHOUT_ONE_TOTAL)
def test_logarithms_are_named_though_their_amounts_are_neither_whole_nor_closed(write, name):
    logs, form, amounts = WITHOUT_ONE_TOTAL[name]
    file = write(logs.round(6).to_csv())
    assert f"logged={form!r} to undo that" in outcome(io.read_table, file)[1]
    np.testing.assert_allclose(io.read_table(file, logged=form), amounts, rtol=1e-4, atol=1e-5)


def test_centred_logarithms_of_an_unknown_base_say_that_the_base_matters(write):
    with pytest.raises(ValueError, match="logged='clr' to undo that, or 'log2' or 'log10' if"):
        io.read_table(write(centred(np.log2(pd.DataFrame(LEVELS, IDS).add_prefix("m"))).to_csv()))


def test_small_shares_whose_powers_sum_to_100_and_some_oxides_raise_no_alarm(write):
    rng = np.random.default_rng(1)
    some = shares(pd.DataFrame(rng.lognormal(0, 2, (30, 200)), IDS)).iloc[:, :98].add_prefix("asv")
    oxides = pd.DataFrame([40, 28, 10, 8, 3, 2] * rng.uniform(0.8, 1.2, (30, 6)), IDS).add_prefix("oxide ")
    for amounts in (some, oxides):
        np.testing.assert_allclose(io.read_table(write(amounts.to_csv())), amounts)


def test_where_zeros_became_gaps_no_pseudocount_is_advised(write):
    file = write(np.log(SEEN).to_csv())
    assert "logged='ln' to undo that" in outcome(io.read_table, file, empty="zero")[1]
    np.testing.assert_array_equal(io.read_table(file, empty="zero", logged="ln"), COUNTS)


def test_negated_logarithms_get_no_advice_that_turns_the_effects_round(write):
    said = outcome(io.read_table, write((-np.log10(shares(FILLED))).to_csv()))[1]
    assert "Change the sign" in said and "to undo" not in said
