import gc
import importlib.util
import os
import socket
import sys
from collections import Counter

# The workers of pytest-xdist share the cores. NumPy's BLAS reads this when it is loaded.
os.environ.setdefault("OMP_NUM_THREADS", "1")

import pytest
import torch

import torchlc

os.environ.setdefault("MPLBACKEND", "Agg")
torch.set_num_threads(1)
# For the tests that install the package.
os.environ["PIP_NO_INDEX"] = "1"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    seen = Counter()
    for item in items:
        if item.get_closest_marker("sweep"):
            # An odd stride, so that the cases that stay take turns between the two engines.
            if seen[item.function] % 5:
                item.add_marker("slow")
            seen[item.function] += 1


def pytest_collection_finish():
    # The collector would otherwise walk all of torch and pandas again and again.
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def no_network():
    """Tests may talk to servers of their own, and to nothing else."""
    look_up = socket.getaddrinfo

    def only_this_machine(host, *arguments, **options):
        if host not in (None, "localhost", "127.0.0.1", "::1", socket.gethostname()):
            pytest.fail(f"A test tried to reach {host}.")
        return look_up(host, *arguments, **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(socket, "getaddrinfo", only_this_machine)
        yield


@pytest.fixture(scope="session", autouse=True)
def compiled_kernels():
    """Small fits would else never reach them."""
    if importlib.util.find_spec("numba"):
        torchlc.compile_kernels()


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(params=["auto", "torch"])
def either_engine(request, monkeypatch):
    """With "auto" the kernels take what they cover."""
    monkeypatch.setenv("TORCHLC_ENGINE", request.param)


@pytest.fixture(scope="session")
def data_root():
    root = os.environ.get("TORCHLC_DATA")
    if not root:
        stop = pytest.fail if os.environ.get("TORCHLC_REQUIRE_DATA") else pytest.skip
        stop("Set TORCHLC_DATA to run the tests on real data.")
    return root


@pytest.fixture(scope="session")
def combo(data_root):
    return torchlc.datasets.load_combo(data_root)


@pytest.fixture(scope="session")
def soil(data_root):
    return torchlc.datasets.load_soil(data_root)


@pytest.fixture(params=["cpu"] + ["cuda"] * torch.cuda.is_available())
def device(request):
    return torch.device(request.param)


@pytest.fixture
def write(tmp_path):
    def to_file(content):
        # No suffix: the format must come from the content.
        file = tmp_path / "data"
        file.write_bytes(content.encode() if isinstance(content, str) else content)
        return file

    return to_file
