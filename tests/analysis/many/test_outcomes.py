"""How the columns of a file of metabolites are taken."""

import numpy as np
import pandas as pd
import pytest

import torchlc
from torchlc.analysis.many.outcomes import Scale, read_outcomes

N = 200
NORMAL = np.random.default_rng(0).normal(size=N)
INDEX = pd.Index([f"s{k}" for k in range(N)])


def scale_of(values):
    return Scale.of(values, np.arange(N))


@pytest.mark.parametrize(
    ("values", "is_logged"),
    [
        (np.exp(NORMAL), True),
        (np.exp(2 * NORMAL) - 0.05, True),
        (np.exp(NORMAL) * (NORMAL > 1.5), True),
        (NORMAL.clip(-0.3), False),
        (5 + NORMAL.clip(-0.3), False),
        (1.0 * (NORMAL > 0.5), False),
    ],
    ids=["amounts", "less a blank", "mostly zeros", "logs with a floor", "positive logs", "two values"],
)
def test_amounts_are_logged_and_logs_are_not(values, is_logged):
    scale = scale_of(values)
    assert (scale.shift is not None) == is_logged == scale.how.startswith("in logs")
    back = scale.in_own_units(scale.standardised(values))
    assert back == pytest.approx(values.clip(0) if is_logged else values, abs=1e-12)


def test_one_wild_value_does_not_set_the_level():
    scale = scale_of(np.r_[1e6, NORMAL[1:]])
    assert abs(scale.centre) < 0.15 and scale.spread < 1.4 and "1 of its values pulled in" in scale.how


@pytest.mark.parametrize("code", [-999, 9999])
def test_a_code_is_a_gap_unless_it_was_measured(code):
    Y = pd.DataFrame({"a": np.r_[[code] * 3, np.exp(NORMAL[3:])], "b": np.r_[99, np.exp(NORMAL[1:])]}, INDEX)
    with pytest.warns(torchlc.DataWarning, match="-999 in 'a', far"):
        assert read_outcomes(Y, INDEX, [])[0].isna().sum().tolist() == [3, 0]
    assert read_outcomes(Y, INDEX, ["a"])[0].equals(Y)


@pytest.mark.parametrize("word", ["< LOD", "n.d.", "N/F", "below detection limit", "Not detected", "BLOQ"])
def test_what_was_not_detected_is_0(word):
    Y = pd.DataFrame({"a": [word, *np.exp(NORMAL[1:]).round(3)]}, INDEX)
    assert read_outcomes(Y, INDEX, [])[0]["a"].tolist() == [0, *Y["a"][1:]]
