import os
import socket
import subprocess
import sys

import pytest
import torch
from torch.testing import assert_close

from ..distributed_job import work
from ..manual import ROOT


@pytest.mark.slow
def test_two_processes_equal_one(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    torchrun = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        f"--master-port={port}",
    ]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
    subprocess.run(
        [*torchrun, "-m", "tests.distributed_job", tmp_path],
        cwd=ROOT,
        env=environment,
        check=True,
        timeout=600,
    )
    expected = work(None)
    assert expected["raised"] and abs(expected["lam"] - 0.3) > 0.01
    for rank in range(2):
        assert_close(torch.load(tmp_path / f"{rank}.pt"), expected, rtol=1e-10, atol=0)
