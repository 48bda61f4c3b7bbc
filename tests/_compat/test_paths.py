"""The import paths of earlier releases."""

import importlib

import pytest

import torchlc
from torchlc._compat.paths import MOVED


@pytest.mark.parametrize("name", MOVED)
def test_released_import_paths_hold(name):
    assert importlib.import_module(f"torchlc.{name}") is importlib.import_module(f"torchlc.{MOVED[name]}")


@pytest.mark.parametrize("name", ["tuning.learning", "selection.learning"])
def test_a_name_that_left_its_module_is_still_found_there(name):
    assert importlib.import_module(f"torchlc.{name}").learn_hyperparameters is torchlc.learn_hyperparameters
