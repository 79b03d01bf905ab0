"""The manual's worked analyses run: on spatstat's data sets, or else on simulated stand-ins."""

import pytest

from examples import stand_ins
from tools import manual

PAGES = [page for page in manual.pages() if page.parent == manual.ROOT / "docs" / "analyses"]


@pytest.fixture(scope="module")
def stand_in_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stand-ins")
    stand_ins.write(folder)
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_an_analysis_runs_without_a_warning(page, stand_in_folder, request, tmp_path, monkeypatch):
    if "sp.datasets.load(" in page.read_text("utf-8"):
        request.getfixturevalue("data_folder")
    monkeypatch.setenv("SPJAX_EXAMPLES", str(stand_in_folder))
    monkeypatch.chdir(tmp_path)
    manual.run(page)


def test_the_stand_ins_replace_no_file(tmp_path):
    real = tmp_path / "forest" / "trees.csv.gz"
    real.parent.mkdir()
    real.write_bytes(b"a census")
    with pytest.raises(FileExistsError, match="Name a new folder"):
        stand_ins.write(tmp_path)
    assert real.read_bytes() == b"a census"
    assert not (tmp_path / "tissue").exists()
