"""The code and the links of the README and the manual. `make docs` checks the manual's own links."""

import importlib
import inspect
import re
import shutil
import subprocess
import sys

import pytest

from .manual import FILES, ROOT, blocks_of, run_page, without_data

pytestmark = pytest.mark.filterwarnings("ignore:::pytorch_lightning", "ignore:.*LeafSpec")
PAGES = ["README.md", *sorted(f"docs/{page.name}" for page in (ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES)
def test_the_links_hold_and_the_examples_without_data_run(page, tmp_path, monkeypatch):
    for link, anchor in re.findall(r"\]\((?!https?:|#)([^)#]+)#?([^)]*)", (ROOT / page).read_text("utf-8")):
        assert (target := (ROOT / page).parent / link).exists(), link
        titles = re.findall("^#+ (.*)", target.read_text("utf-8"), re.MULTILINE) if anchor else [""]
        assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]
    monkeypatch.chdir(tmp_path)
    run_page(page)


@pytest.mark.parametrize("page", [page for page in PAGES if without_data(blocks_of(page)) != blocks_of(page)])
@pytest.mark.slow
# Along the soils' pH most parts change, and the README's example rightly says so.
@pytest.mark.filterwarnings("ignore:The reference is in doubt")
def test_the_examples_on_real_files_run(page, tmp_path, monkeypatch, data_root):
    for name, file in FILES.items():
        shutil.copy(f"{data_root}/{file}", tmp_path / name)
    monkeypatch.chdir(tmp_path)
    assert run_page(page, has_data=True).keys() > {"torchlc"}


@pytest.mark.parametrize("name", ["", ".datasets", ".io", ".lightning", ".plot", ".prox", ".sklearn"])
def test_the_reference_has_each_public_name_once_and_with_a_docstring(name):
    text = "".join(page.read_text("utf-8") for page in (ROOT / "docs/reference").glob("*.md"))
    module = importlib.import_module(f"torchlc{name}")
    for key in module.__all__:
        if inspect.isclass(item := getattr(module, key)) or inspect.isfunction(item):
            assert item.__doc__ and text.count(f"::: torchlc{name}.{key}\n") == 1, key
        elif key.isupper():
            assert f"`torchlc{name}.{key}`" in text, key


@pytest.mark.slow
def test_the_site_can_search_from_disk_and_loads_nothing_from_elsewhere(tmp_path):
    pytest.importorskip("mkdocs")
    subprocess.run(
        [sys.executable, "-m", "mkdocs", "build", "-q", "--strict", "-d", tmp_path], cwd=ROOT, check=True
    )
    assert "Log-ratio" in (tmp_path / "search/search_index.js").read_text("utf-8")
    for page in tmp_path.rglob("*.html"):
        text = page.read_text("utf-8")
        assert "scripts/iframe-worker.js" in text
        assert not re.search(r'<(script|link|img)[^>]*(src|href)="(https?:)?//', text), page.name
    reference = (tmp_path / "reference/findings.html").read_text("utf-8")
    assert 'id="torchlc.StabilitySelection.selected_names"' in reference and "_why_untested" not in reference
