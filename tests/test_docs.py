import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import spjax as sp
from benchmarks import tables
from tools import manual, reference

DOCS = manual.ROOT / "docs"
PHRASE_BOOKS = [DOCS / name for name in ("spatstat.md", "mgcv.md", "squidpy.md")]
# test_docstrings.py runs the reference's code, and test_analyses.py that of the analyses.
RUN_ELSEWHERE = [DOCS / "reference.md", *DOCS.glob("analyses/*.md")]
PAGES = [page for page in manual.pages() if page not in RUN_ELSEWHERE]
TEXTS = [*DOCS.rglob("*.md"), manual.ROOT / "README.md", manual.ROOT / "CONTRIBUTING.md"]


def phrases(text):
    """The code in the right column of each table that translates into spjax."""
    for rows in re.findall(r"^\| [^|]+ \| spjax \|\n((?:\|.*\n)+)", text, re.MULTILINE):
        for row in rows.splitlines():
            translation = row.split(" | ")[-1].replace("\\|", "|")
            yield from re.findall("`(.+?)`", translation)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manuals_code_runs_without_a_warning(page, tmp_path, monkeypatch, request):
    text = page.read_text("utf-8")
    if any("datasets.load(" in step[0] for step in manual.STEP.finditer(text)):
        request.getfixturevalue("data_folder")
    monkeypatch.chdir(tmp_path)
    names = manual.run(page)
    if page not in PHRASE_BOOKS:
        return
    # A page whose phrases are parts of a call, such as formulas, says how to try them out.
    try_out = names.get("try_out", lambda value: None)
    assert list(phrases(text))
    for phrase in phrases(text):
        print(phrase)
        try_out(eval(phrase, names))
        plt.close("all")


def test_every_public_name_is_on_exactly_one_page_of_the_reference():
    text = "\n".join(page.read_text("utf-8") for page in TEXTS)
    entries = [path.removeprefix("spjax.") for path in reference.ENTRY.findall(text)]
    assert sorted(name for name in entries if "." not in name) == sorted(sp.__all__)


def test_the_images_are_all_shown_and_total_under_4_mb():
    suffixes = ".png", ".jpg", ".jpeg", ".gif", ".svg", ".webp"
    images = [path for path in DOCS.rglob("*") if path.suffix.lower() in suffixes]
    assert sum(path.stat().st_size for path in images) < 4_000_000
    links = {
        (page.parent / link).resolve()
        for page in TEXTS
        for link in re.findall(r"\]\(([^)]+)\)", page.read_text("utf-8"))
    }
    assert {path.resolve() for path in images if path.parent.name != "assets"} <= links


@pytest.mark.parametrize("name", ["README.md", "CONTRIBUTING.md"])
def test_a_page_outside_the_site_links_to_files_that_exist(name):
    links = re.findall(r"\]\(([^):#]+)[)#]", (manual.ROOT / name).read_text("utf-8"))
    assert [link for link in links if not (manual.ROOT / link).exists()] == []


def test_the_citation_is_of_this_version():
    assert f"\nversion: {sp.__version__}\n" in (manual.ROOT / "CITATION.cff").read_text("utf-8")


def test_the_manual_names_only_what_exists_and_states_the_limits():
    text = "".join(page.read_text("utf-8") for page in TEXTS)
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


def test_a_benchmarks_rows_replace_those_of_its_own_table():
    head = "| work | time |\n|---|---|\n"
    page = f"<!-- python -m benchmarks.a -->\n\n{head}| old | 1 |\n\n"
    page += f"<!-- python -m benchmarks.b -->\n\n{head}| kept | 2 |\n"
    printed = "Devices: cpu\n| its | own head |\n|---|---|\n| new | 3 |\n"
    assert tables.rewritten(page, "benchmarks.a", printed) == page.replace("old | 1", "new | 3")
    with pytest.raises(SystemExit, match="do not fit"):
        tables.rewritten(page, "benchmarks.a", "| too | many | cells |\n")


def test_every_timing_in_a_table_has_a_command_that_rewrites_it():
    rest = tables.TABLE.sub("", tables.PAGE.read_text("utf-8"))
    assert not re.findall(r"^\|.*\d (?:m?s|MB)\b.*", rest, re.M)
