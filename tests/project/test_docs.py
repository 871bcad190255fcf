"""The Python examples of the README and the docs run, and the API reference is whole."""

import re
from importlib import import_module
from pathlib import Path

import lab_scans
import pytest

import torchpr as pr
from torchpr.experiment.settings import ReconstructConfig
from torchpr.studies.compare.settings import Comparison
from torchpr.training.settings import TrainConfig

ROOT = Path(__file__).parents[2]
PAGES = sorted([*ROOT.glob("*.md"), *(ROOT / "docs").rglob("*.md")])


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def name(page):
    return page.relative_to(ROOT).as_posix()


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lab_scans.save_cxi("scan.cxi", lab_scans.far_frames())  # the reader's own file
    namespace = {}
    for example in examples(page):
        exec(compile(example, page.name, "exec"), namespace)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.DOTALL | re.MULTILINE)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor and not anchor.startswith("torchpr."):  # `mkdocs build` makes and checks those
            assert anchor in anchors(target), f"{path}#{anchor}"


def test_the_pages_that_the_code_names_exist():
    folders = "torchpr", "configs", "examples", "benchmarks", "recipes"
    files = [p for f in folders for kind in ("*.py", "*.yaml") for p in (ROOT / f).rglob(kind)]
    named = {path for p in files for path in re.findall(r"docs/\S+\.md", p.read_text("utf-8"))}
    assert named and not {path for path in named if not (ROOT / path).exists()}


def test_every_example_is_in_the_gallery():
    gallery = (ROOT / "docs/gallery.md").read_text("utf-8")
    scripts = {path.name for path in (ROOT / "examples").glob("*.py")} - {"common.py"}
    assert not {script for script in scripts if script not in gallery}


@pytest.mark.parametrize("config", [ReconstructConfig, TrainConfig, Comparison])
def test_every_setting_is_in_the_reference(config):
    reference = "".join(page.read_text("utf-8") for page in (ROOT / "docs/reference").glob("*.md"))
    schema = config.model_json_schema()
    keys = {
        key for part in [schema, *schema["$defs"].values()] for key in part.get("properties", ())
    }
    assert keys and not {key for key in keys if not re.search(rf"\b{key}[`:]", reference)}


def test_every_export_is_in_the_reference():
    listed = set(
        re.findall(r"^::: torchpr\.(\S+)", (ROOT / "docs/api.md").read_text("utf-8"), re.M)
    )
    modules = ["priors", "noise", "losses", "functional", "monitor", "io", "audio"]
    names = {f"{m}.{name}" for m in modules for name in import_module(f"torchpr.{m}").__all__}
    assert (names | set(pr.__all__)) - set(modules) <= listed
