import functools
import hashlib
import http.server
import threading

import numpy as np
import pytest
import rdata

import spjax as sp
from spjax.io import datasets
from tests.support import quietly


@pytest.fixture
def server(tmp_path, monkeypatch):
    """A loopback mirror that holds one small data set, written here."""
    served, requests = tmp_path / "served", []
    served.mkdir()
    rdata.write_rda(served / "toy.rda", {"toy": {"height": np.array([1.0, 2.0])}})

    class Handler(http.server.SimpleHTTPRequestHandler):
        def log_request(self, *_):
            requests.append(self.path)

        def log_message(self, *_):
            pass

    with http.server.HTTPServer(
        ("127.0.0.1", 0), functools.partial(Handler, directory=served)
    ) as http_server:
        threading.Thread(target=http_server.serve_forever, daemon=True).start()
        monkeypatch.delenv("SPJAX_DATA", raising=False)
        monkeypatch.setenv("NO_PROXY", "127.0.0.1")
        monkeypatch.setenv("SPJAX_CACHE", str(tmp_path / "cache"))
        monkeypatch.setenv("SPJAX_DATA_URL", f"http://127.0.0.1:{http_server.server_port}")
        monkeypatch.setitem(
            datasets._SHA256, "toy", hashlib.sha256((served / "toy.rda").read_bytes()).hexdigest()
        )
        yield served, requests
        http_server.shutdown()


def test_a_set_is_downloaded_once(server):
    for _ in range(2):
        assert sp.datasets.load("toy").extra["height"].tolist() == [1, 2]
    assert server[1] == ["/toy.rda"]


def test_a_local_folder_comes_first(server, monkeypatch):
    monkeypatch.setenv("SPJAX_DATA", str(server[0]))
    assert sp.datasets.load("toy").name == "toy"
    assert server[1] == []
    (server[0] / "toy.rda").write_bytes(b"not R data")
    with pytest.raises(sp.InputError, match="not a readable R data file"):
        sp.datasets.load("toy")


def test_a_wrong_or_absent_download_is_refused_and_not_cached(server, tmp_path):
    (server[0] / "toy.rda").write_bytes(b"something else")
    with pytest.raises(sp.InputError, match=r"checksum is wrong.*SPJAX_DATA"):
        sp.datasets.load("toy")
    assert not (tmp_path / "cache" / "toy.rda").exists()
    with pytest.raises(sp.InputError, match="404"):
        sp.datasets.load("bei")


def test_an_unknown_name_gets_the_nearest():
    with pytest.raises(sp.InputError, match="Did you mean 'swedishpines'"):
        sp.datasets.load("swedish_pines")


def test_every_set_matches_its_checksum_and_loads(data_folder, load):
    for name in sp.datasets.names():
        assert (
            hashlib.sha256((data_folder / f"{name}.rda").read_bytes()).hexdigest()
            == datasets._SHA256[name]
        )
        with quietly():
            assert load(name).window.area > 0


def test_structure_survives(load, bei):
    assert (len(bei.pattern), bei.unit) == (3604, "metre")
    assert bei.covariates["elev"].values.mean() == pytest.approx(144.25, abs=0.005)
    assert bei.covariates["elev"]([0, 1000], [0, 0]).tolist() == [120.63, 119.81]
    assert load("ants").pattern.levels == ("Cataglyphis", "Messor")
    assert len(load("letterR").window.to_shapely().interiors) == 1
    assert len(load("nbfires").window.to_shapely().geoms) == 6
    assert len(load("nbfires").extra["marks"]) == 7108
    assert len(load("residualspaper").pattern) == 204
    assert load("mucosa").extra["subwin"].area < load("mucosa").window.area
    assert len(load("pyramidal").patterns) == len(load("pyramidal").extra["group"]) == 31
    with pytest.raises(sp.InputError, match="3 patterns"):
        _ = load("waterstriders").pattern
