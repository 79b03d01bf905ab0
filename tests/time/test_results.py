"""Saving, plots and the shell, with times."""

import json

import matplotlib.pyplot as plt
import numpy as np
import pytest

import spjax as sp
from spjax.cli import main
from tests.support import key
from tests.time.common import HAWKES, STEPS, TREND, drawn, fitted

DATES = "2024-01-01", "2024-04-09"
SHAPES = sp.Exponential(), sp.Gaussian()
QUICK = sp.SpaceTimePairLikelihood(simulations=0)
FAMILIES = {
    "Poisson": (sp.Poisson(TREND), sp.Poisson("elev + rain + season(t, 30)")),
    "Hawkes": (HAWKES, sp.Hawkes("elev + rain", productivity="ward", time=sp.ConstantDelay(4))),
    "Thomas": (sp.SpaceTimeThomas(TREND, 0.01, 0.2, 2.0), sp.SpaceTimeThomas("rain"), QUICK),
    "LGCP": (
        sp.SpaceTimeThomas(TREND, 0.01, 0.3, 3.0),
        sp.LGCP("elev", sp.Separable(*SHAPES)),
        QUICK,
    ),
    "Strauss": (
        sp.Gibbs(TREND, sp.SpaceTimeStrauss(0.8, 5, 0.3)),
        sp.Gibbs("elev", sp.SpaceTimeStrauss(0.8, 5)),
    ),
}


@pytest.fixture(scope="module", params=FAMILIES)
def fit(request):
    truth, model, *method = FAMILIES[request.param]
    pattern = drawn(truth, period=DATES)
    pattern.columns = {
        "ward": np.array(["north", "south"], object)[np.arange(len(pattern)) % 2],
        "patient": np.arange(len(pattern)),
    }
    return fitted(model, pattern, *method)


def test_a_saved_fit_is_whole(fit, tmp_path):
    fit.save(tmp_path / "fit.spjax")
    loaded = sp.load(tmp_path / "fit.spjax")
    assert loaded.summary() == fit.summary()
    assert loaded.patterns[0].to_frame().astype(str).equals(fit.patterns[0].to_frame().astype(str))
    assert "patient" not in loaded.patterns[0].columns
    days = [own.simulate(key(0), period=(0, 10)).times for own in (fit, loaded)]
    assert np.array_equal(*days)
    assert np.array_equal(*(own.predict_at(fit.patterns[0]) for own in (fit, loaded)))


@pytest.mark.slow
def test_a_fit_can_be_drawn_checked_and_bootstrapped(fit):
    assert "events in each" in fit.plot().axes[1].get_ylabel()
    assert sp.envelope(key(0), fit, sp.space_time_k, 19).plot().axes[0].get_ylabel() == "lag"
    assert sp.bootstrap(key(0), fit, 2).stderr.keys() == fit.params.keys()
    plt.close("all")


def test_a_function_of_time_is_not_saved_in_silence(tmp_path):
    fit = sp.fit(sp.Poisson("f"), drawn(HAWKES), covariates={"f": lambda x, y, t: x * t})
    with pytest.raises(sp.InputError, match=r"Give it as an sp\.TimeSeries"):
        fit.save(tmp_path / "fit.spjax")


@pytest.mark.slow
def test_the_shell_goes_from_a_model_to_a_forecast(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        assert main(line.split()) == status
        printed = capsys.readouterr()
        assert bool(printed.err) == bool(status), printed.err
        return printed.err or printed.out

    place = f"--window 0,10,0,10 --period {DATES[0]},{DATES[1]}"
    values = "--set branching=0.5 --set sigma=0.2 --set delay=2"
    run(f"simulate {place} --model hawkes --intensity 0.03 {values} -o cases.csv")
    days = np.datetime64(DATES[0]) + STEPS.astype(int)
    rows = "".join(f"{day},{k % 3}\n" for k, day in enumerate(days))
    (tmp_path / "rain.csv").write_text(f"day,rain\n{rows}")
    data = f"cases.csv {place} --time date --marks none"
    model = "--model hawkes --series rain=rain.csv --trend rain --set time_cutoff=20"
    found = json.loads(run(f"fit {data} {model} --save fit.spjax --report fit.html -n 19 --json"))
    assert abs(found["params"]["branching"] - 0.5) < 4 * found["stderr"]["branching"]
    assert found["function"] == "K"
    ahead = json.loads(
        run("forecast fit.spjax --until 2024-04-19 -n 99 --map a.asc --report a.html --json")
    )
    assert ahead["period"] == ["2024-04-10", "2024-04-20"]
    assert ahead["low"] < ahead["mean"] < ahead["high"]
    assert np.mean(sp.read_raster("a.asc").values) * 100 == pytest.approx(ahead["mean"], 0.15)
    assert "needs rain" in run("forecast fit.spjax --until 2025-01-01", 2)
    assert "2024-01-01" in run(f"info {data}")
    assert "leave --time out" in run(f"fit {data} --model thomas", 2)
    assert "duration" in run(
        f"fit {data} --model lgcp-separable --set time=gaussian --option simulations=0"
    )
