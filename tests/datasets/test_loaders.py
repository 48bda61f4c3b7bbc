import hashlib
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
import torch

from torchlc import datasets, solve
from torchlc.datasets import files


def test_the_simulator_is_seeded_sparse_and_recoverable():
    state = torch.get_rng_state()
    data = datasets.simulate(200, 80, seed=3)
    assert torch.equal(data.counts, datasets.simulate(200, 80, seed=3).counts) and torch.equal(
        state, torch.get_rng_state()
    )
    assert (
        (data.counts == 0).double().mean() > 0.2
        and data.coef.sum().abs() < 1e-12
        and data.outliers.sum() == 10
    )
    fit = solve(data.X, data.y, loss="huber")
    assert (fit.coef - data.coef).abs().max() < 0.2 and fit.outliers[data.outliers].all()


def test_shapes(combo, soil):
    assert combo.X.shape == (96, 87) and combo.covariates.shape == (96, 2) and len(set(combo.names)) == 87
    assert soil.X.shape == (88, 116) and len(soil.taxonomy) == 116


def test_the_checksums_are_those_of_the_data(data_root):
    for name, digest in files.SHA256.items():
        assert hashlib.sha256((Path(data_root) / name).read_bytes()).hexdigest() == digest


def test_a_folder_without_the_data_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match="root is .* which has no COMBO"):
        datasets.load_combo(tmp_path)


@pytest.fixture
def served(tmp_path, monkeypatch):
    """A loopback server with a two-sample soil study, an empty cache, and the list of requests."""
    requests, folder = [], tmp_path / "server"
    contents = {
        "soilOTUData.csv": '"","a","b"\n"s1",1,2\n"s2",3,0\n',
        "pHData.csv": '"","x"\n"1",7\n"2",5\n',
        "pHTaxTable.csv": '"","Rank1"\n"b","k__B"\n"a","k__A"\n',
    }
    (folder / "pHSoilData").mkdir(parents=True)
    for name, text in contents.items():
        (folder / "pHSoilData" / name).write_bytes(text.encode())
        monkeypatch.setitem(files.SHA256, f"pHSoilData/{name}", hashlib.sha256(text.encode()).hexdigest())

    class Handler(SimpleHTTPRequestHandler):
        def log_request(self, *_):
            requests.append(self.path)

    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setattr(files, "BASE_URL", f"http://127.0.0.1:{server.server_port}/")
        monkeypatch.delenv("TORCHLC_DATA", raising=False)
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield folder / "pHSoilData", tmp_path / "cache" / "torchlc" / "pHSoilData", requests
        server.shutdown()


def test_a_download_is_cached_and_a_damaged_cache_is_mended(served):
    _, cache, requests = served
    assert datasets.load_soil().taxonomy == [["k__A"], ["k__B"]]
    assert datasets.load_soil().y.tolist() == [7, 5] and len(requests) == 3
    (cache / "pHData.csv").write_text("cut sho")
    assert datasets.load_soil().y.tolist() == [7, 5] and len(requests) == 4
    assert len(list(cache.iterdir())) == 3


def test_a_bad_download_leaves_nothing_behind(served):
    source, cache, _ = served
    (source / "soilOTUData.csv").write_text("other")
    with pytest.raises(OSError, match="does not match its checksum"):
        datasets.load_soil()
    (source / "soilOTUData.csv").unlink()
    with pytest.raises(OSError, match="Could not download.*404"):
        datasets.load_soil()
    assert not cache.exists()
