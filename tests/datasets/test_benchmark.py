"""The benchmark's tasks."""

import hashlib
from pathlib import Path

import pytest

import torchlc
from benchmarks import tasks
from torchlc.datasets import files


def test_the_benchmarks_checksums_are_those_of_its_files(data_root):
    names = [name for name in files.SHA256 if name.startswith("DeepCoDA/")]
    assert all(
        hashlib.sha256(Path(data_root, name).read_bytes()).hexdigest() == files.SHA256[name] for name in names
    )
    assert len(names) == 42 and torchlc.datasets.load_benchmark("1b").X.shape == (128, 60)
    with pytest.raises(ValueError, match="task must be one of 1a"):
        torchlc.datasets.load_benchmark("0z")


def test_no_two_sources_of_the_benchmark_share_a_sample(data_root):
    across = {pair: count for pair, count in tasks.shared_samples().items() if pair[0][0] != pair[1][0]}
    assert across.keys() == {("1a", "5a"), ("1a", "5b")} and sum(across.values()) == 300
    assert all(tasks.SOURCE_OF[one] == tasks.SOURCE_OF[other] for one, other in across)
