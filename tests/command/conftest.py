import pytest

from .studies import runner


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    return runner(tmp_path, monkeypatch, capsys)
