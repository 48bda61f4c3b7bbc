"""Where the data files are: in a given folder, or in a cache that fills itself."""

import hashlib
import http.client
import os
import urllib.request
from pathlib import Path

from .._support.staging import staging_folder

BASE_URL = (
    "https://raw.githubusercontent.com/muellsen/PCM/69f4f0ff5b7fc3718a65b86f944d1f14889c7d29"
    "/examples/LogContrastModels/data/"
)
SHA256 = {
    "COMBO/BMI.csv": "21226c15a46065dd0b33598915b19115f8dce30c55791431d07f4ba0610d20bd",
    "COMBO/CaloriData.csv": "583c6c8f3f24b6d5d32f2fc145fd18ef71267cbe1053fcf635b6f9e26e27e5b7",
    "COMBO/FatData.csv": "d9c83506ddc55a480fd34289e867fe05cda51036bda69172215f4a289a2720ad",
    "COMBO/GeneraCounts.csv": "fea15a73218e2795d24a8d07c8d3a339da86b193be356f2aa7f742443b593ba9",
    "COMBO/GeneraFilteredCounts.csv": "3034968fdfc70fdb1e54895959aaced6728360c22b324927bd439a078d1214dc",
    "COMBO/GeneraFilteredPhylo.csv": "6022d271ada56004953b5db42314322fb696e4b31ce3faa36f9777f6339de0d2",
    "COMBO/GeneraPhylo.csv": "2724c72c7df59720fd9aa19b54212bc0b0ea3d40dc12e9fd5498d22fbdea74af",
    "pHSoilData/pHData.csv": "8d800383726fa8fe7e8b5cea0f98f2e7bd0e19922e9a7736e4f2e0dd01ee7d33",
    "pHSoilData/pHTaxTable.csv": "e92bcc83dbca050451b695fbb1166ab336a87cbf62b1ee8a19bb4aea1cd47441",
    "pHSoilData/soilOTUData.csv": "d014d919b39b17187a995e34c9f316216739071b4d3b8f82eebb10e1043d4475",
}
BENCHMARK_URL = (
    "https://raw.githubusercontent.com/nphdang/DeepCoDA/9092e7bcfa12cc1cae4e8c90c206460580218617/data/"
)
BENCHMARK_FOLDER = "DeepCoDA/"
SHA256 |= {
    name: checksum
    for checksum, name in map(
        str.split, Path(__file__).with_name("benchmark.sha256").read_text().splitlines()
    )
}
_TIMEOUT_SECONDS = 30
_LARGEST_FILE = 2**24


def locate(name: str, root: str | os.PathLike[str] | None) -> Path:
    """The file `name` under `root` or ``TORCHLC_DATA``; without either, in the cache."""
    folder = root or os.environ.get("TORCHLC_DATA")
    if folder:
        path = Path(folder).expanduser() / name
        if not path.is_file():
            source = "root" if root else "TORCHLC_DATA"
            raise FileNotFoundError(
                f"{source} is {folder}, which has no {name}. Correct it, or unset it to download."
            )
        return path
    path = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "torchlc" / name
    if not path.is_file() or hashlib.sha256(path.read_bytes()).hexdigest() != SHA256[name]:
        _download(name, path)
    return path


def _download(name: str, path: Path) -> None:
    url = (
        name.replace(BENCHMARK_FOLDER, BENCHMARK_URL)
        if name.startswith(BENCHMARK_FOLDER)
        else BASE_URL + name
    )
    remedy = "Try again, or point root or TORCHLC_DATA at a copy of the data."
    try:
        with urllib.request.urlopen(url, timeout=_TIMEOUT_SECONDS) as response:
            content = response.read(_LARGEST_FILE)
    except (OSError, http.client.HTTPException) as error:
        raise OSError(f"Could not download {url}: {error}. {remedy}") from None
    if hashlib.sha256(content).hexdigest() != SHA256[name]:
        raise OSError(f"{url} does not match its checksum, and was not kept. {remedy}")
    path.parent.mkdir(parents=True, exist_ok=True)
    # A rename is atomic, so no reader ever sees part of a file.
    with staging_folder(path.parent, ".torchlc-download-") as staging:
        staged = staging / path.name
        staged.write_bytes(content)
        staged.replace(path)
