"""The Python examples of the README and the docs run, and the API reference is whole."""

import re
from pathlib import Path

import pytest

import torchpr as pr

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page)], ids=lambda page: page.name
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for example in examples(page):
        exec(compile(example, page.name, "exec"), namespace)


def test_the_readmes_links_lead_somewhere():
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", PAGES[0].read_text("utf-8"))
    assert targets and all((ROOT / target).exists() for target in targets)


def test_every_export_is_in_the_reference():
    listed = set(
        re.findall(r"^::: torchpr\.(\S+)", (ROOT / "docs/api.md").read_text("utf-8"), re.M)
    )
    modules = ["priors", "noise", "losses", "functional"]
    names = {f"{module}.{name}" for module in modules for name in getattr(pr, module).__all__}
    assert (names | set(pr.__all__)) - set(modules) <= listed
