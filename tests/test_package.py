"""The installed package and its extras."""

import re
import shutil
import subprocess
import sys

import pytest
import torch

import torchlc
from torchlc._support.optional import require

from .manual import ROOT
from .problems import small

EXTRAS = ["pandas", "matplotlib", "sklearn", "biom", "h5py", "openpyxl", "pytorch_lightning", "tqdm", "scipy"]
EXTRAS += ["numba"]


def python(folder, *arguments):
    done = subprocess.run([sys.executable, *map(str, arguments)], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("origin", ["wheel", "git"])
@pytest.mark.slow
def test_it_installs_and_runs_outside_the_checkout(tmp_path, origin):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "torchlc", source / "torchlc", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    if origin == "wheel":
        python(source, "-m", "build", "--no-isolation", "--outdir", tmp_path)
        target = next(tmp_path.glob("*.whl"))
    else:
        identity = ["-c", "user.name=test", "-c", "user.email=test@example.org", "-c", "commit.gpgsign=false"]
        for command in (["init"], ["add", "."], [*identity, "commit", "-m", "Test"]):
            subprocess.run(["git", *command], cwd=source, check=True, capture_output=True)
        target = f"git+{source.as_uri()}"
    python(tmp_path, "-m", "pip", "install", "--no-deps", "--no-build-isolation", "--target", site, target)
    script = (
        "import os; os.environ['TORCHLC_ENGINE'] = 'torch';"
        "import torchlc, torchlc.io; data = torchlc.datasets.simulate();"
        "print(torchlc.__file__, bool(torchlc.solve(data.X, data.y).converged))"
    )
    assert python(site, "-c", script).split() == [str(site / "torchlc" / "__init__.py"), "True"]
    sources = {file.relative_to(source) for file in source.glob("torchlc/**/*.*")}
    assert (
        all((site / file).exists() for file in sources) and len(list(site.glob("torchlc*/__init__.py"))) == 1
    )


@pytest.mark.slow
def test_the_core_needs_no_extra_and_names_a_missing_one(tmp_path):
    script = f"""
import sys
sys.modules.update(dict.fromkeys({EXTRAS}))
import torchlc
data = torchlc.datasets.simulate()
print(stable := torchlc.stability_selection(data.X, data.y, 10))
for use in (
    stable.to_frame,
    lambda: torchlc.plot.stability_profile(stable),
    lambda: torchlc.io.read_table("table.csv"),
    lambda: torchlc.sklearn,
    lambda: torchlc.lightning,
):
    try:
        use()
    except ImportError as error:
        print(error)
"""
    missing = re.findall(r"pip install (\S+)", python(tmp_path, "-c", script))
    assert missing == ["pandas", "matplotlib", "pandas", "scikit-learn", "pytorch-lightning"]


def test_an_extra_that_fails_to_load_is_not_called_missing(tmp_path, monkeypatch):
    (tmp_path / "broken_extra.py").write_text("raise ImportError('requires NumPy 2')")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(ImportError, match="installed but fails to load: requires NumPy 2"):
        require("broken_extra", "Reading")


@pytest.mark.parametrize(
    "imports",
    [
        "import torchlc; assert 'torch' not in sys.modules; import torch",
        "import torchlc.io, torch",
        "from torchlc.selection.paths import Path; import torch",
    ],
)
@pytest.mark.slow
def test_the_lazy_package_is_whole_once_torch_is_there(imports, tmp_path):
    torch.save(torchlc.solve(*small()), tmp_path / "fit.pt")
    script = f"""
import sys
{imports}
print(torch.load("fit.pt", weights_only=True).kind, hasattr(torch.ops.torchlc, "fit"))
package = sys.modules["torchlc"]
print(package.selection.validation.cross_validate is package.cross_validate, "solve" in dir(package))
"""
    assert python(tmp_path, "-c", script).split() == ["regression", "True", "True", "True"]


def test_every_exception_is_exported():
    own = [name for name, kind in vars(torchlc.exceptions).items() if name.endswith(("Error", "Warning"))]
    assert len(own) == 5 and set(own) <= set(torchlc.__all__)


def test_no_file_tells_outcomes_apart_by_name():
    by_name = re.compile(r'kind (==|!=|in|not in) \(?"(regression|logistic|hinge|multinomial|poisson|cox)"')
    assert not [file.name for file in ROOT.glob("torchlc/**/*.py") if by_name.search(file.read_text("utf-8"))]
