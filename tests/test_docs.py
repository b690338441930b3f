"""The code of each page runs and prints what the page shows, and its links lead somewhere."""

import re
import shutil

import jax
import matplotlib.pyplot as plt
import pages
import pytest
from jax.experimental.compilation_cache import compilation_cache

import jaxsym as js

PROGRAMS = [
    pytest.param(program, id=f"{page.name}-{number}", marks=[] if page.stem == "README" else pytest.mark.slow)
    for page in pages.PAGES
    for number, program in enumerate(pages.programs(page))
]


@pytest.fixture
def as_a_reader(tmp_path, monkeypatch):
    """In an empty folder. A page may move the cache of compiled code there, so it is moved back."""
    monkeypatch.chdir(tmp_path)
    cache = jax.config.jax_compilation_cache_dir
    yield
    plt.close("all")
    if jax.config.jax_compilation_cache_dir != cache:
        compilation_cache.reset_cache()
        jax.config.update("jax_compilation_cache_dir", cache)


@pytest.mark.parametrize("program", PROGRAMS)
@pytest.mark.unoptimised
@pytest.mark.filterwarnings("error::jaxsym.GuaranteeWarning")
def test_the_code_runs_and_prints_what_is_shown(program, as_a_reader):
    if any(block["language"] == "c" for block in program) and not shutil.which("cc"):
        pytest.skip("needs a C compiler")
    names, printed = {}, None
    for block in program:
        if block["language"] == "text":
            assert pages.agree(printed, block["code"]), f"it printed:\n{printed}\nSee tests/refresh_docs.py."
        else:
            printed = pages.printed_by(block, names)
    assert all(value.winning.any() for value in names.values() if isinstance(value, js.Controller))


def test_other_words_or_numbers_are_noticed():
    assert pages.agree("wins 3,415 of\n4,200 cells", "wins 3,400 of 4,200 cells")
    assert not pages.agree("wins 0 cells", "wins 3,400 cells") and not pages.agree("[2.] True", "[2.] False")


def anchors(page):
    headings = re.findall(r"^#+ (.*)", pages.BLOCK.sub("", page.read_text(encoding="utf-8")), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", pages.PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"`[^`\n]*`", "", pages.BLOCK.sub("", page.read_text(encoding="utf-8")))
    for path, anchor in re.findall(r'(?:\]\(|src=")([^)"#:]*)#?([^)":]*)[)"]', prose):
        target = page.parent / path if path else page
        assert target.exists() and (not anchor or anchor in anchors(target)), f"{path}#{anchor}"


def test_every_public_name_is_listed():
    text = (pages.ROOT / "docs" / "interface.md").read_text(encoding="utf-8")
    assert not [name for name in [*js.__all__, *js.plot.__all__] if not re.search(rf"`{name}\b", text)]
