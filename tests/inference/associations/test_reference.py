"""What a change is measured against: the parts that agree, spike-ins, or measured totals."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import torchlc
from torchlc import associations

from ... import studies, thinning
from .tables import counts_with

Y = np.arange(80) % 2
# Fourteen of twenty parts fall to a quarter, so the table alone blames the other six.
TABLE, TOTALS = counts_with(np.outer(Y, np.full(14, -np.log(4))))
FALLEN = {f"t{part}" for part in range(14)}


@pytest.mark.parametrize("known", [{"reference": ["t18", "t19"]}, {"totals": 1e11 * TOTALS}])
def test_a_known_reference_makes_effects_absolute(known):
    found = associations(TABLE, Y, **known)
    assert set(found.associated) >= FALLEN and len(found.associated) <= 15 and found.is_absolute
    assert found.effect[:14].mean() == pytest.approx(-np.log(4), abs=0.1)
    assert found.effect[18:].isnan().all() == ("reference" in known) and "absolute amount" in str(found)


def test_totals_go_by_their_ids():
    totals = pd.Series(TOTALS, TABLE.index)
    assert associations(TABLE, Y, totals=totals[::-1]).effect.equal(
        associations(TABLE, Y, totals=TOTALS).effect
    )


def test_without_one_the_reference_is_in_doubt():
    with pytest.warns(torchlc.DataWarning, match="reference is in doubt.*reference=.*totals="):
        found = associations(TABLE, Y)
    assert found.is_reference_in_doubt and "in doubt" in str(found).splitlines()[1]


def test_a_reference_that_is_not_constant_is_told_of():
    with pytest.warns(torchlc.DataWarning, match="change against each other, 't0'"):
        associations(TABLE, Y, reference=["t0", "t18", "t19"])


@pytest.mark.parametrize(
    ("known", "message"),
    [
        ({"reference": ["spike"]}, "reference names 'spike'"),
        ({"reference": []}, "no part"),
        ({"reference": "t19", "totals": TOTALS}, "Pass one of them"),
        ({"totals": np.log(TOTALS / TOTALS.mean())}, "not their logs"),
        ({"totals": TOTALS[1:]}, "an entry for each"),
        ({"reference": "gone"}, "none in the samples 's0'"),
    ],
)
def test_bad_input(known, message):
    with pytest.raises(ValueError, match=message):
        associations(TABLE.assign(gone=Y), Y, **known)


def test_anaerobes_are_commoner_below_the_gum_line(data_root):
    table, sheet, oxygen = studies.gums()
    found = associations(table, sheet["body_subsite"], positive="subgingival_plaque")
    anaerobes = found.to_frame()["effect"][[name for name in found.associated if oxygen[name] == "anaerobic"]]
    assert len(found.associated) >= 20 and (anaerobes > 0).sum() >= 10 and (anaerobes < 0).sum() <= 2
    for sample in table.index[::10]:
        assert len(associations(table.drop(sample), sheet["body_subsite"].drop(sample)).associated) >= 10


@pytest.mark.parametrize("seed", range(3))
def test_where_one_community_gives_way_to_another_both_are_named(seed):
    rng, gradient = np.random.default_rng(seed), np.linspace(-1, 1, 80)
    slopes = np.repeat([-5, 5], 60) * rng.uniform(0.5, 1.5, 120)
    amounts = np.exp(rng.normal(0, 0.5, (80, 120)) + np.outer(gradient, slopes))
    counts = rng.poisson(300 * amounts / amounts.sum(1, keepdims=True))
    with pytest.warns(torchlc.DataWarning, match="reference is in doubt"):
        found = associations(counts, gradient)
    is_right = (found.q_value < 0.05).numpy() & (np.sign(slopes) == found.effect.sign().numpy())
    assert min(is_right[:60].sum(), is_right[60:].sum()) >= 50


def test_the_acidobacteria_of_soils_part_by_ph(data_root):
    """Subgroup 1 is known from acid soils, and subgroup 4 from neutral and alkaline ones."""
    file = f"{data_root}/pHSoilData/pH_soil/238_otu_table.biom"
    sheet = torchlc.io.read_metadata(f"{data_root}/pHSoilData/pH_soil/88soils_metadata.txt")
    table = torchlc.io.read_table(file, metadata=sheet).drop("103.BB1")
    found = thinning.unwarned(table, sheet["ph"][table.index])
    effects, classes = found.to_frame()["effect"][found.associated], torchlc.io.read_taxonomy(file)["class"]
    falling, rising = (
        effects[classes[effects.index] == name] for name in ("Acidobacteriia", "[Chloracidobacteria]")
    )
    assert len(effects) > 400 and found.is_reference_in_doubt
    assert len(falling) >= 20 and (falling < 0).all() and len(rising) >= 20 and (rising > 0).all()


def test_against_spike_ins_the_native_flora_falls_after_a_transplant(data_root):
    table, sheet, spikes = studies.spike_ins()
    is_late = sheet["study_condition"].isin(["d7", "d14"])
    frame = thinning.unwarned(table, is_late, reference=spikes[1:]).to_frame()
    assert frame["lower"][spikes[0]] < 0 < frame["upper"][spikes[0]] or frame["q_value"][spikes[0]] > 0.05
    assert frame["effect"].median() < -1
    load = np.log(table.drop(columns=spikes).sum(axis=1) / table[spikes].sum(axis=1))
    said = re.search(
        r"together: higher .* False \(p = (\S+)\)", str(associations(table, is_late, reference=spikes))
    )
    assert float(said[1]) == pytest.approx(stats.ttest_ind(load[is_late], load[~is_late]).pvalue, rel=0.5)


def test_the_fall_of_a_third_of_the_parts_is_told_of(data_root):
    studied = [thinning.planted("kim", "Most of the common parts fall", seed) for seed in range(10)]
    assert sum(thinning.unwarned(counts, y).is_reference_in_doubt for counts, y, _ in studied) >= 8
