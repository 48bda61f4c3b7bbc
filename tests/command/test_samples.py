"""`--where`."""

from argparse import Namespace

import pandas as pd
import pytest

import torchlc
from torchlc.command.samples import _is_wanted


def test_where_keeps_every_spelling_of_a_value():
    given = Namespace(where=[("dx", ["case"])])
    with pytest.warns(torchlc.DataWarning, match="spelt 'CASE'"):
        assert list(_is_wanted(given, pd.DataFrame({"dx": ["case", "CASE", "well", None]}))) == [1, 1, 0, 0]
