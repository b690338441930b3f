"""The Python blocks of each page run in order, as a reader would run them."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import jaxsym as js

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, marks=[] if page.stem == "README" else pytest.mark.slow) for page in filter(blocks, PAGES)],
    ids=lambda page: page.name,
)
@pytest.mark.unoptimised
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in blocks(page):
        exec(compile(block, page.name, "exec"), names)
    plt.close("all")
    shields = [value for value in names.values() if isinstance(value, js.Shield)]
    assert shields or any(isinstance(value, js.Controller) and value.winning.any() for value in names.values())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"`[^`\n]*`", "", page.read_text(encoding="utf-8"))
    for target in re.findall(r"\]\(([^)#:]+)[^):]*\)", prose):
        assert (page.parent / target).exists(), target


def test_every_public_name_is_documented():
    text = (ROOT / "docs" / "interface.md").read_text(encoding="utf-8")
    assert not [name for name in js.__all__ if not re.search(rf"`{name}\b", text)]
