"""The import paths of earlier releases."""

import importlib

import pytest

from torchlc._compat.paths import MOVED


@pytest.mark.parametrize("name", MOVED)
def test_released_import_paths_hold(name):
    assert importlib.import_module(f"torchlc.{name}") is importlib.import_module(f"torchlc.{MOVED[name]}")
