"""Which parts change: the right values on made-up tables, and a slice of the calibration on real ones."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import torchlc
from torchlc import associations

from ... import changes

N, P = 120, 20
IS_CASE = np.arange(N) % 2


def table_with(log_factors, seed=0, depth=50_000):
    """The first parts are multiplied by these (n, k), in absolute amount."""
    rng, log_factors = np.random.default_rng(seed), np.asarray(log_factors, float).reshape(N, -1)
    logs = np.linspace(2, -1, P) + rng.normal(0, 0.4, (N, P))
    logs[:, : log_factors.shape[1]] += log_factors
    counts = rng.multinomial(depth, np.exp(logs) / np.exp(logs).sum(1, keepdims=True))
    return pd.DataFrame(counts, [f"s{row}" for row in range(N)], [f"t{part}" for part in range(P)])


def test_effects_are_those_of_the_absolute_amounts_though_all_shares_move():
    table = table_with(np.outer(IS_CASE, [2.0, 1.0, -1.0]))
    found = associations(table.assign(rare=[1] + [0] * (N - 1)), np.where(IS_CASE, "ill", "well"))
    frame = found.to_frame()
    assert list(frame) == ["effect", "lower", "upper", "p_value", "q_value", "prevalence", "abundance"]
    assert found.associated[0] == "t0" and set(found.associated) == {"t0", "t1", "t2"}
    assert (frame["lower"][:3] < [2, 1, -1]).all() and (frame["upper"][:3] > [2, 1, -1]).all()
    assert frame["q_value"][:P].to_numpy() == pytest.approx(
        stats.false_discovery_control(frame["p_value"][:P])
    )
    assert frame.loc["rare", :"q_value"].isna().all() and "from well to ill" in str(found)
    shares = associations(table.div(table.sum(axis=1), axis=0), IS_CASE)
    assert shares.effect.numpy() == pytest.approx(frame["effect"][:P], abs=0.02)


@pytest.mark.parametrize("kind", ["number", "classes", "count", "time"])
def test_every_kind_of_outcome(kind):
    rng = np.random.default_rng(1)
    level = rng.normal(size=N)
    exposure = rng.uniform(1, 10, N)
    y, options = {
        "number": (level, {}),
        "classes": (np.where(level > 0.5, "c", rng.choice(["a", "b"], N)), {}),
        "count": (rng.poisson(exposure * np.exp(level)), {"loss": "poisson", "offset": np.log(exposure)}),
        "time": (torchlc.Survival(rng.exponential(np.exp(-1.5 * level)), rng.random(N) < 0.8), {}),
    }[kind]
    found = associations(table_with(level), y, **options)
    assert found.associated == ["t0"] and found.effect[0] > 0
    assert kind != "classes" or found.directions[0] == "higher in c than in the others"


def test_a_covariate_takes_what_is_its_own():
    site = np.where(np.random.default_rng(2).random(N) < 0.2 + 0.6 * IS_CASE, "north", "south")
    table = table_with(site == "north")
    assert associations(table, IS_CASE).associated == ["t0"]
    assert associations(table, IS_CASE, pd.Series(site, table.index)[::-1]).associated == []
    with pytest.raises(torchlc.UntestableError, match="does not vary beyond the covariates"):
        associations(table, IS_CASE, IS_CASE)


def test_a_finding_on_a_few_reads_says_so():
    table = table_with(0 * IS_CASE).assign(faint=np.random.default_rng(4).poisson(0.05 + 1.5 * IS_CASE))
    assert "faint rests on a few reads" in str(associations(table, IS_CASE))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"table": -table_with(IS_CASE)}, "negative"),
        ({"y": IS_CASE[1:]}, "an entry for each"),
        ({"y": np.where(IS_CASE, np.nan, np.arange(N))}, "y is missing"),
        ({"y": 0 * IS_CASE}, "the same for every sample"),
        ({"level": 95}, "level must lie"),
        ({"positive": "ill"}, "positive must be one of"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        associations(**{"table": table_with(IS_CASE), "y": IS_CASE} | change)


@pytest.mark.parametrize("name", changes.TABLES)
@pytest.mark.sweep
def test_a_slice_of_the_calibration(name, data_root):
    runs = [
        [changes.from_signal(name, count, way, seed) for way in changes.WAYS for seed in range(10)]
        for count in (5, 20)
    ]
    true, false, true_by_median, _ = np.sum(runs, 1).T
    assert (false <= 0.1 * (true + false)).all() and true.sum() >= true_by_median.sum()
    assert sum(changes.from_noise(name, kind, 0) > 0 for kind in changes.NULLS) <= 1
    count, has_warned = changes.from_depth(name, 0)
    assert count <= 1 and has_warned


def test_pairs_have_the_power_of_a_paired_test(data_root):
    true, _, true_by_t_test, _ = np.sum([changes.from_pairs("atlas", seed) for seed in range(6)], 0)
    assert true >= true_by_t_test > 0


def visits(drift, log_hazard):
    """Follow-up with a row for each visit. t0 drifts with time, and t1 acts on the hazard."""
    rng = np.random.default_rng(0)
    own = rng.normal(0, 0.7, (80, 10))
    time = rng.exponential(4 * np.exp(-log_hazard * own[:, 1]))
    subject, start = np.nonzero(np.arange(6) < time[:, None])
    logs = own[subject] + rng.normal(0, 0.3, (len(start), 10))
    logs[:, 0] += drift * start
    y = torchlc.Survival(np.minimum(time[subject], start + 1), time[subject] <= start + 1, start)
    return pd.DataFrame(rng.poisson(200 * np.exp(logs))).add_prefix("t"), y, subject


def test_a_last_visit_is_not_compared_with_the_earlier_ones():
    table, y, subject = visits(0.3, 1.5)
    assert associations(table, y, groups=subject).associated == ["t1"]


def test_a_table_without_ids_takes_all_else_by_position():
    table, rng = table_with(IS_CASE), np.random.default_rng(0)
    age, y = pd.Series(rng.normal(size=N), table.index), torchlc.Survival(2.0 - IS_CASE, rng.random(N) < 0.8)
    assert associations(table.to_numpy(), y, age).effect.equal(associations(table, y, age).effect)


def test_single_reads_in_one_small_class_are_no_finding():
    y = np.arange(8) % 2
    table = table_with(0 * IS_CASE)[:8].assign(faint=y, plain=300 * y)
    found = associations(table, y)
    assert found.associated == ["plain"] and found.to_frame()["p_value"]["faint"] > 0.02
