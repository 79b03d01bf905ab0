import json
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import spjax as sp
from spjax._jax import devices
from tests import exact, spread
from tests.support import SQUARE, UNIT, assert_lowers_for_cuda, inhibited, key, quietly, uniform


@pytest.fixture(scope="module")
def alone():
    return spread.results()


def outputs(*commands):
    root = Path(__file__).parent.parent
    running = [
        subprocess.Popen([sys.executable, *map(str, own)], cwd=root, stdout=subprocess.PIPE)
        for own in commands
    ]
    try:
        return [json.loads(own.communicate(timeout=300)[0].splitlines()[-1]) for own in running]
    finally:
        for own in running:
            own.kill()


def assert_as_alone(found, alone, count):
    assert found.pop("devices") == count
    for name, wanted in alone.items():
        np.testing.assert_allclose(found[name], wanted, rtol=1e-7, err_msg=name)


def test_four_devices_give_one_devices_results(alone):
    assert_as_alone(*outputs(["-m", "tests.spread", 4]), alone, 4)


def test_two_processes_give_one_devices_results(alone):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    for found in outputs(*(["-m", "tests.spread", 1, port, k] for k in range(2))):
        assert_as_alone(found, alone, 2)


def test_a_second_script_compiles_nothing(tmp_path):
    script = f"""import jax, spjax as sp
sp.cache_compilations({str(tmp_path)!r})
seen = []
jax.monitoring.register_event_listener(lambda event, **_: seen.append(event.split("/")[-1]))
sp.fit(sp.Poisson("x"), sp.PointPattern([(1, 1), (2, 1)], sp.Window.rectangle(0, 3, 0, 3)))
print([seen.count("cache_hits"), seen.count("cache_misses")])"""
    (first,), (second,) = outputs(["-c", script]), outputs(["-c", script])
    assert (first[0], first[1] > 0, second) == (0, True, first[::-1])


class Lowered(Exception):
    pass


STRAUSS, FEW, TILES = sp.Strauss(0.7), uniform(UNIT, 20), sp.Voronoi(3.0)
WORK = {
    "NUTS": (sp.Poisson("x"), FEW, None),
    "tiles": (sp.Poisson(TILES), FEW, None),
    "HMC": (sp.LGCP(), FEW, None),
    "MALA": (sp.LGCP(), FEW, sp.Langevin()),
    "parents": (sp.Thomas(), exact.CLUSTERED, None),
    "exchange": (sp.Gibbs(TILES, STRAUSS), inhibited(SQUARE), sp.Exchange(ratio="importance")),
    "Gibbs likelihood": (sp.Gibbs("1", STRAUSS), inhibited(SQUARE), sp.MonteCarloMLE()),
    "cluster likelihood": (sp.Thomas("1", 3.0, 0.1), exact.CLUSTERED, sp.MonteCarloMLE()),
    "LGCP likelihood": (sp.LGCP("1", sp.Exponential(1.0, 0.2)), FEW, sp.MonteCarloMLE(grid=4)),
}


@pytest.mark.parametrize("name", WORK)
def test_chains_lower_for_cuda_as_a_gpu_would_run_them(name, monkeypatch):
    (model, pattern, how), each = WORK[name], devices.Program.each
    likelihood = isinstance(how, sp.MonteCarloMLE)

    def lowered(program, items):
        if not likelihood and program._kernel.__name__ != "run_block":
            return each(program, items)
        with monkeypatch.context() as patch:
            patch.setattr(jax, "default_backend", lambda: "gpu")
            shared = devices.joined(program._static, program._leaves)
            batch = jax.tree.map(lambda *leaves: np.stack(leaves), *items)
            assert_lowers_for_cuda(devices._over_items(program._kernel), shared, batch)
        raise Lowered

    monkeypatch.setattr(devices.Program, "each", lowered)
    with quietly(), pytest.raises(Lowered):
        sp.fit(model, pattern, how) if likelihood else sp.posterior(
            key(0), model, pattern, sampler=how, grid=4
        )


def test_perfect_simulation_lowers_for_cuda(monkeypatch):
    from spjax.simulation.chains import perfect

    def lowered(kernel, shared):
        def call(item):
            monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
            assert_lowers_for_cuda(kernel, shared, item)
            raise Lowered

        return call

    monkeypatch.setattr(perfect, "Program", lowered)
    with pytest.raises(Lowered):
        sp.simulate(key(0), sp.Gibbs(1.0, sp.Strauss(0.7, 0.5)), SQUARE, sampler=sp.Perfect())
