"""State dicts of other formats."""

from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import torchlc
from torchlc import Fit, LogContrastHead, solve

from ..nn.test_modules import X, rich_layer, y


def test_files_of_format_1_open():
    stored = torch.load(Path(__file__).parent / "stored/format_1.pt", weights_only=True)
    network = torch.nn.ModuleList(
        [torchlc.CLR(learn=True), torchlc.ConstrainedLinear(12), LogContrastHead(rich_layer(0.7))]
    )
    network.load_state_dict(stored["network"])
    assert_close(network[2](stored["X"]), stored["prediction"])
    assert_close(network[2](stored["X"], stored["X"], stored["y"]), stored["prediction"])
    fit = Fit.from_state_dict(stored["fit"])
    assert fit.state_dict().keys() >= stored["fit"].keys() and fit.preparation.parts == fit.names


def test_a_newer_format_is_refused():
    with pytest.raises(ValueError, match="format version 3"):
        rich_layer().load_state_dict(rich_layer().state_dict() | {"_extra_state": torch.tensor(3)})
    with pytest.raises(ValueError, match="format version 3"):
        Fit.from_state_dict(solve(X, y).state_dict() | {"version": 3})
