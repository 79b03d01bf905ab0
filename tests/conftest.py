import gc
import os
import sys
from pathlib import Path

import jax
import matplotlib
import pytest
from hypothesis import HealthCheck, settings

import spjax as sp
from tests.support import reference

matplotlib.use("agg")
# Parallel workers inherit this. Their linear algebra threads would only fight each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=15,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

ROOT = Path(__file__).parent.parent

# With a core each, parallel workers do not wait on each other's spinning XLA threads.
if (worker := os.environ.get("PYTEST_XDIST_WORKER")) and hasattr(os, "sched_setaffinity"):
    cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, [cores[int(worker.removeprefix("gw")) % len(cores)]])


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the long tests")
    parser.addoption("--studies", action="store_true", help="with --slow, also run the longest")


@pytest.hookimpl(tryfirst=True)  # so that -m sees the marks
def pytest_collection_modifyitems(config, items):
    listed = set((ROOT / "tests" / "slow.txt").read_text("utf-8").splitlines())
    studies = set((ROOT / "tests" / "studies.txt").read_text("utf-8").splitlines())
    for item in items:
        if studies & {item.name, item.originalname} and not config.getoption("--studies"):
            item.add_marker(pytest.mark.skip(reason="a study: pass --slow --studies to run it"))
        if listed & {item.name, item.originalname}:
            item.add_marker(pytest.mark.slow)
        if item.get_closest_marker("slow") and not config.getoption("--slow"):
            item.add_marker(pytest.mark.skip(reason="a long test: pass --slow to run it"))


@pytest.fixture(scope="session")
def data_folder():
    """The folder of spatstat's .rda files. The tests never download them."""
    folder = Path(os.environ.get("SPJAX_DATA") or ROOT.parent / "shared" / "data" / "spatstat")
    folder = folder / "spatstat" if (folder / "spatstat").is_dir() else folder
    if not all((folder / f"{name}.rda").is_file() for name in sp.datasets.names()):
        pytest.skip("spatstat's data sets are absent: set SPJAX_DATA to the folder that holds them")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SPJAX_DATA", str(folder))
        yield folder


@pytest.fixture(scope="session")
def load(data_folder):
    return sp.datasets.load


@pytest.fixture(scope="session")
def bei(load):
    return load("bei")


@pytest.fixture(scope="session")
def pines(load):
    """The Swedish pines, in metres."""
    return sp.PointPattern(load("swedishpines").pattern.xy / 10, sp.Window.rectangle(0, 9.6, 0, 10))


@pytest.fixture(scope="session")
def spatstat():
    return reference("spatstat")


@pytest.fixture(autouse=True)
def _no_cache_on_disk(monkeypatch):
    """The command line would turn it on for every later test, in the user's own cache."""
    monkeypatch.setattr("spjax.cli.cache_compilations", lambda: None)


@pytest.fixture(autouse=True)
def _room_for_compiled_code(request):
    """Each kernel takes some memory maps, and Linux ends a process that has over 65,530."""
    maps = Path("/proc/self/maps")
    is_long = request.node.get_closest_marker("slow")
    if is_long and maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(autouse=True)
def _no_figures_left_open():
    """Matplotlib warns in whichever test opens the twenty-first."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def compilations():
    """A list that gains an entry each time XLA compiles something."""
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(scope="session")
def user_files(data_folder):
    if not (folder := data_folder.parent / "user-files").is_dir():
        pytest.skip("the sample files are absent: put user-files beside spatstat's data sets")
    return folder
