"""Metadata as labs type it."""

import warnings

import numpy as np
import pandas as pd
import pytest

import torchlc
from torchlc import DataWarning, io
from torchlc.io.columns import encode_new, interpret

NAN = np.nan


@pytest.mark.parametrize(
    ("cells", "is_target", "expected", "message"),
    [
        (["Yes", "yes", "YES\u00a0", "Yes", "no"], True, ["Yes"] * 4 + ["no"], "one class each"),
        (["AA", "Aa", "aa"], True, ["AA", "Aa", "aa"], None),
        (["high\u00a0fat", "high fat", "none"], True, ["high fat", "high fat", "none"], None),
        (["ill", "Unknown", "well", "N/A"], True, ["ill", NAN, "well", NAN], "taken as missing"),
        (["05", "06", "10"], True, [5, 6, 10], "taken as numbers"),
        (["<0.2", "0.4", "1.5", "3"], True, [0.13, 0.4, 1.5, 3], "under a limit"),
        (["<50", ">=50", "<50"], True, ["<50", ">=50", "<50"], None),
        (["21%", "--", "8.5%", "3%"], False, [21, NAN, 8.5, 3], None),
        ([6.1, 999, 7.0, -99, 5.5, 6.6], True, [6.1, NAN, 7.0, NAN, 5.5, 6.6], "code for a missing"),
        ([20, 99, 85, 47], True, [20, 99, 85, 47], None),
        ([1, 2, 3] * 5, False, list("123") * 5, "taken as categories"),
    ],
)
def test_how_a_column_is_taken(cells, is_target, expected, message):
    with pytest.warns(DataWarning, match=message) if message else warnings.catch_warnings():
        taken = interpret(pd.Series(cells, name="x"), is_target)
    assert list(taken) == pytest.approx(expected, nan_ok=True)


def test_the_user_settles_a_column():
    assert list(interpret(pd.Series([1, 2, 3, 999] * 5), False, "numeric")[:4]) == [1, 2, 3, 999]
    assert list(interpret(pd.Series(["Yes", "yes", "unknown"]), True, "categorical")) == [
        "Yes",
        "yes",
        "unknown",
    ]
    with pytest.raises(ValueError, match="numeric names 'x', which holds 'many'"):
        interpret(pd.Series(["1", "many"], name="x"), True, "numeric")
    new = encode_new(
        pd.DataFrame({"sex": ["MALE "], "batch": [2.0]}), {"sex": ["female", "male"], "batch": ["01", "02"]}
    )
    assert new.to_numpy().tolist() == [[1, 1]]


def test_join_warns_of_what_it_takes_as_typed():
    ids = [f"s{row}" for row in range(15)]
    sheet = pd.DataFrame({"y": [999, *np.linspace(5, 7, 14)], "batch": [1, 2, 3] * 5}, ids)
    with pytest.warns(DataWarning) as caught:
        io.join(pd.DataFrame(1.0, ids, ["a", "b"]), sheet, "y", "batch")
    assert "'999'" in str(caught[0].message) and "one slope" in str(caught[1].message)


def test_events_may_be_words():
    X, time = torchlc.datasets.simulate(12, 6, 2).X, np.arange(1, 13)
    words, codes = ["Dead", "alive", "TRUE", "no"] * 3, [1, 0] * 6
    fits = [torchlc.solve(X, torchlc.Survival(time, event), 0.1, loss="cox") for event in (words, codes)]
    assert (fits[0].coef == fits[1].coef).all()
    with pytest.raises(ValueError, match="event holds 'moved'"):
        torchlc.solve(X, torchlc.Survival(time, ["moved"] * 12), 0.1, loss="cox")


def test_a_total_is_no_sample_and_a_repeated_name_must_be_chosen(write):
    with pytest.warns(DataWarning, match="a summary and no sample"):
        sheet = io.read_metadata(write("sample,age,age\na,1,2\nb,3,4\nTotal,4,6\n"))
    assert list(sheet.index) == ["a", "b"]
    with pytest.raises(ValueError, match="Did you mean 'age"):
        io.join(pd.DataFrame(1.0, ["a", "b"], ["x", "y"]), sheet, "age")
