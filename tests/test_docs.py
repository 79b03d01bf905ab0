import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import spjax as sp
from spjax.cli import main

DOCS = Path(__file__).parent.parent / "docs"
BLOCKS = {
    page.name: found
    for page in sorted(DOCS.glob("*.md"))
    if page.name != "reference.md"  # the docstrings' tests run its code
    and (found := re.findall(r"```(python|sh)\n(.*?)```", page.read_text("utf-8"), re.DOTALL))
}


@pytest.mark.parametrize("page", BLOCKS)
def test_the_manuals_code_runs_without_a_warning(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, code in BLOCKS[page]:
        if language == "python":
            exec(code, names)
        for line in code.splitlines() * (language == "sh"):
            assert (main(shlex.split(line)[1:]), capsys.readouterr().err) == (0, "")
    plt.close("all")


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
