"""`--where`."""

from argparse import Namespace

import pandas as pd
import pytest

import torchlc
from torchlc.command.flags import _condition
from torchlc.command.samples import meets_where


def test_where_keeps_every_spelling_of_a_value():
    given = Namespace(where=[("dx", ["case"])])
    with pytest.warns(torchlc.DataWarning, match="spelt 'CASE'"):
        assert list(meets_where(given, pd.DataFrame({"dx": ["case", "CASE", "well", None]}))) == [1, 1, 0, 0]


@pytest.mark.parametrize(
    ("condition", "expected"),
    [
        ("coffee=Yes, daily", [1, 0, 0]),
        ("coffee=Yes,No, never", [0, 1, 1]),
        ("""coffee="Yes, daily",'No, never' """, [1, 0, 1]),
    ],
)
def test_where_names_values_that_hold_commas(condition, expected):
    metadata = pd.DataFrame({"coffee": ["Yes, daily", "Yes", "No, never"]})
    assert list(meets_where(Namespace(where=[_condition(condition)]), metadata)) == expected
