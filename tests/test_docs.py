import re
from pathlib import Path

import pytest

import spjax as sp
from tools import manual

DOCS = manual.ROOT / "docs"
# The docstrings' tests run the reference's code.
PAGES = [page for page in manual.pages() if page.name not in ("reference.md", "README.md")]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manuals_code_runs_without_a_warning(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    manual.run(page)


def test_the_manual_names_only_what_exists_and_states_the_limits():
    text = "".join(
        page.read_text("utf-8") for page in [*DOCS.glob("*.md"), DOCS.parent / "README.md"]
    )
    assert set(re.findall(r"\bsp\.(\w+)", text)) - {"NAME"} <= set(sp.__all__)
    stated = re.findall(
        r"\| `(\w+)` \| ([\d,]+) ?(\w*) \|", (DOCS / "limits.md").read_text("utf-8")
    )
    units = {"million": 10**6, "GB": 10**9, "": 1}
    assert {k: int(n.replace(",", "")) * units[unit] for k, n, unit in stated} == sp.limits()


def test_the_map_of_the_papers_names_only_tests_that_exist():
    code = "".join(path.read_text("utf-8") for path in Path(__file__).parent.rglob("test_*.py"))
    named = set(re.findall(r"`(test_\w+)`", (DOCS / "results.md").read_text("utf-8")))
    assert named
    assert named - set(re.findall(r"def (test_\w+)", code)) == set()
