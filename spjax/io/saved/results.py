"""The records of fits, posteriors and their data (docs/format.md)."""

import numbers
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from spjax._jax.fixed import lifted
from spjax.errors import InputError, warn
from spjax.geometry.features.base import Features, coded
from spjax.geometry.features.tables import CaseControl, Column, PresenceBackground, SiteTable
from spjax.geometry.observations import Observations, PatternGroup
from spjax.geometry.pattern import PatternStack, check_window
from spjax.geometry.raster import Raster
from spjax.geometry.time.domain import with_time_axis, with_times
from spjax.geometry.time.period import Period
from spjax.geometry.time.series import reads_time
from spjax.geometry.window import Window
from spjax.inference.estimates import Estimates, Omissions, PerFit
from spjax.inference.matching import Request
from spjax.inference.mcmc.maps import Maps
from spjax.inference.mcmc.sample import PosteriorSample, ThinnedDraws
from spjax.inference.monte_carlo.path import Estimate
from spjax.inference.report import Report
from spjax.io.saved.components import Reader, Writer
from spjax.io.saved.geometry import (
    Record,
    column_from,
    covariate_from,
    covariate_record,
    levels_from,
    window_from,
    window_record,
)
from spjax.io.saved.latent import latent_from, latent_record
from spjax.models.layout import Layout

_TABLE_SIDE = 513
# Each key of a solution, and the field of `PerFit` that holds it.
_SOLUTION = {
    "estimate": "value",
    "converged": "converged",
    "loss": "loss",
    "loss_error": "loss_error",
    "recession": "drift",
    "at_bound": "pinned",
    "covariance": "covariance",
    "information": "information",
    "monte_carlo_covariance": "noise",
    "unidentified": "vague",
    "check_estimate": "refined",
    "check_loss": "refined_loss",
    "points_used": "used",
    "points_left_out": "left_out",
    "settings": "settings",
    "note": "doubts",
}
_BY_ENTRY = "recession", "at_bound", "check_estimate"
_BY_PAIR = "covariance", "information", "monte_carlo_covariance", "unidentified"


# Fits


class SavedFit(NamedTuple):
    """A fit's state. `height` is its objective, if that has been found."""

    report: Report
    row: int
    request: Request
    observations: Observations
    height: Estimate | None


def fit_record(fit: SavedFit) -> Record:
    report, row, request, observations, height = fit
    writer = Writer()
    key = None
    if request.key is not None:
        value = np.asarray(jax.random.key_data(request.key))
        key = {"value": value, "algorithm": str(jax.random.key_impl(request.key))}
    return {
        "params": dict(zip(report.names, report.value[row].tolist(), strict=True)),
        "stderr": dict(zip(report.names, report.stderr[row].tolist(), strict=True)),
        "notes": tuple(report.notes(row)),
        "model": writer.record(report.model(row)),
        "initial_model": writer.record(request.model),
        "method": writer.record(request.method),
        "key": key,
        "profiled": {name: np.asarray(values) for name, values in request.profiled.items()},
        "solution": _solution_record(report.estimates, row),
        "objective": height and {"value": height.value, "error": height.error},
        "levels": dict(report.levels),
        "data": _data_record(observations, request.model.event_variables),
    }


def fit_from(reader: Reader, record: Record) -> SavedFit:
    groups = _data_from(record["data"])
    estimates = _solution_from(record["solution"], Layout(reader.model(record["model"])))
    report = Report.of(
        estimates, levels_from(record["levels"]), groups[0].patterns.window.dimension
    )
    key = record["key"]
    request = Request(
        model=reader.model(record["initial_model"]),
        method=reader.value(record["method"]),
        key=key and jax.random.wrap_key_data(key["value"], impl=key["algorithm"]),
        profiled=record["profiled"],
    )
    objective = record["objective"]
    height = objective and Estimate(objective["value"], objective["error"])
    return SavedFit(report, 0, request, groups, height)


def _solution_record(estimates: Estimates, row: int) -> Record:
    names = estimates.layout.names
    latent = estimates.fits.latent
    return {
        **({} if latent is None else {"latent": latent_record(latent[row])}),
        "names": [names[entry] for entry in np.flatnonzero(estimates.reported)],
        "reported": estimates.reported,
        **{key: getattr(estimates.fits, field)[row] for key, field in _SOLUTION.items()},
        "no_standard_error": estimates.no_variance,
        "missing_covariates": estimates.omissions.covariates,
        "missing_area": estimates.omissions.area,
        "total_area": estimates.omissions.whole,
    }


def _solution_from(record: Record, layout: Layout) -> Estimates:
    if len(record["estimate"]) != layout.size:
        raise InputError(
            f"The file has {len(record['estimate'])} estimates, and its model has {layout.size} "
            "parameters. Either a class of your own has changed since it was saved, or the file "
            "is damaged."
        )
    record = _in_order(record, layout)
    columns = {}
    for key, field in _SOLUTION.items():
        is_text = isinstance(record[key], dict | str)
        columns[field] = np.array([record[key]], object if is_text else None)
    if "latent" in record:
        columns["latent"] = np.array([latent_from(record["latent"])], object)
    omissions = Omissions(
        covariates=tuple(record["missing_covariates"]),
        points=int(record["points_left_out"]),
        area=record["missing_area"],
        whole=record["total_area"],
    )
    no_variance = record["no_standard_error"]
    return Estimates(layout, record["reported"], PerFit(**columns), omissions, no_variance)


def _in_order(solution: Record, layout: Layout) -> Record:
    """Match the estimates to the model by name, in case a class now lists its fields otherwise."""
    saved = solution["names"]
    names = layout.names
    if saved is None or saved == names or sorted(saved) != sorted(names):
        return solution
    order = np.array([saved.index(name) for name in names])
    vectors = {key: solution[key][order] for key in ("estimate", *_BY_ENTRY)}
    matrices = {key: solution[key][np.ix_(order, order)] for key in _BY_PAIR}
    return solution | vectors | matrices


# Posteriors


def posterior_record(sample: PosteriorSample, observations: Observations) -> Record:
    leaves = jax.tree.leaves(sample.kept.model)
    varying = {id(leaves[k]): draws for k, draws in sample.kept.leaves.items()}
    return {
        "draws": sample.draws,
        "model": Writer(varying).record(sample.kept.model),
        "latent": [np.asarray(latent) for latent in sample.kept.latent],
        "maps": maps_record(sample.maps),
        "pixel_edges": sample.edges,
        "pixels": np.asarray(sample.cell),
        "region": sample.region and window_record(sample.region),
        "levels": dict(sample.levels),
        "edge": sample.edge,
        "margin": sample.margin,
        "settings": sample.facts,
        "priors": sample.priors,
        "approximate": sample.approximate,
        "notes": sample.notes,
        "data": _data_record(observations, sample.kept.model.event_variables),
    }


def posterior_from(reader: Reader, record: Record) -> tuple[PosteriorSample, Observations]:
    model = lifted(reader.model(record["model"]))
    leaves = enumerate(jax.tree.leaves(model))
    varying = {k: reader.draws[id(leaf)] for k, leaf in leaves if id(leaf) in reader.draws}
    if len(varying) != len(reader.draws):
        raise ValueError("its draws do not match its model")
    sample = PosteriorSample(
        draws=record["draws"],
        kept=ThinnedDraws(model, varying, record["latent"]),
        maps=maps_from(record["maps"]),
        edges=tuple(record["pixel_edges"]),
        cell=record["pixels"],
        region=record["region"] and window_from(record["region"]),
        levels=levels_from(record["levels"]),
        edge=record["edge"],
        margin=record["margin"],
        facts=record["settings"],
        priors=record["priors"],
        approximate=record["approximate"],
        notes=tuple(record["notes"]),
    )
    return sample, _data_from(record["data"])


# Data


def _data_record(groups: Sequence[PatternGroup], columns: Collection[str] = ()) -> Record:
    """A covariate that several groups share is saved once, and is still shared when loaded.

    Args:
        columns: those of the points that the model reads. No others are saved.
    """
    places: dict[int, int] = {}
    covariates = []
    records = []
    tabulated = {}
    for patterns, sources, positions in groups:
        patterns = with_times(patterns)
        domain: Any = patterns.window
        is_table = isinstance(domain, SiteTable)
        place = (
            {"table": _table_record(domain)}
            if is_table
            else {"window": window_record(check_window(domain))}
        )
        numbers_by_name = {}
        for name, source in sources.items():
            if isinstance(source, numbers.Real):
                source = float(source)
            elif not isinstance(source, Raster | Features | str):
                source = tabulated[name] = _tabulated(name, source, patterns.window)
            if id(source) not in places:
                places[id(source)] = len(covariates)
                covariates.append(source)
            numbers_by_name[name] = places[id(source)]
        marks = patterns.marks
        is_objects = marks is not None and marks.dtype == object
        records.append(
            {
                **place,
                **_times_record(patterns, columns),
                "xy": np.asarray(patterns.xy),
                "counts": np.asarray(patterns.counts),
                "marks": np.array(marks, str) if is_objects else marks,
                "levels": patterns.levels,
                "positions": positions,
                "covariates": numbers_by_name,
            }
        )
    if tabulated:
        warn(
            f"A file holds no code, so {', '.join(tabulated)} is saved as a map of {_TABLE_SIDE} × "
            f"{_TABLE_SIDE} values. For exact predictions after loading, pass covariates= again."
        )
    return {"groups": records, "covariates": [covariate_record(source) for source in covariates]}


def _data_from(record: Record) -> Observations:
    covariates = [covariate_from(entry) for entry in record["covariates"]]
    groups = []
    for group in record["groups"]:
        if group["counts"].sum() != len(group["xy"]):
            raise ValueError("its counts do not match its points")
        levels = None if group["levels"] is None else tuple(group["levels"])
        sources = {name: covariates[place] for name, place in group["covariates"].items()}
        window = (
            _table_from(group["table"], sources)
            if "table" in group
            else window_from(group["window"])
        )
        patterns = PatternStack(group["xy"], group["counts"], window, group["marks"], levels)
        if "times" in group:
            patterns.times = group["times"]
            patterns.period = Period(group["period"], group["origin"])
            columns = group["columns"].items()
            patterns.columns = {k: column_from(v["values"], v["levels"]) for k, v in columns}
        groups.append(PatternGroup(with_time_axis(patterns), sources, group["positions"]))
    return Observations(groups)


def _times_record(patterns: PatternStack, wanted: Collection[str]) -> Record:
    if patterns.period is None:
        return {}
    names = [name for name in patterns.columns if name in wanted]
    return {
        "times": patterns.times,
        "period": list(patterns.period),
        "origin": patterns.period.origin,
        "columns": {
            name: covariate_record(Column(*coded(patterns.columns[name]))) for name in names
        },
    }


def _table_record(table: SiteTable) -> Record:
    source = None
    if table.source is not None:
        source = _data_record(Observations.bind(*table.source))
    return {
        "weights": table.weights,
        "counts": table.counts,
        "species": table.species,
        "held": table.held,
        "sampled": table.is_sample,
        "prior_sd": table.prior_sd,
        "source": source,
    }


def _table_from(record: Record, columns: dict[str, Any]) -> Any:
    table = object.__new__(CaseControl if record["source"] else PresenceBackground)
    SiteTable.__init__(table, columns, record["weights"], record["counts"])
    table.species = tuple(record["species"])
    table.held = record["held"]
    table.is_sample = record["sampled"]
    table.prior_sd = record["prior_sd"]
    if record["source"]:
        (group,) = _data_from(record["source"])
        table.source = group.patterns[0], dict(group.covariates)
    return table


def _tabulated(name: str, function: Any, window: Window) -> Raster:
    if reads_time(function):
        raise InputError(
            f"The covariate {name} is a function of time, and a file holds no code. Give it "
            "as an sp.TimeSeries, or write it into the formula."
        )
    if window.dimension != 2:
        raise InputError(
            f"The covariate {name} is a function, which cannot be saved outside the plane. Write "
            "it into the formula."
        )
    x, y = np.linspace(window.lower, window.upper, _TABLE_SIDE).T
    with np.errstate(all="ignore"):
        values = function(*(axis.ravel() for axis in np.meshgrid(x, y)))
    values = np.broadcast_to(values, _TABLE_SIDE**2).reshape(_TABLE_SIDE, -1)
    return Raster(values, x=x, y=y, interpolation="linear")


def maps_record(maps: Maps) -> Record:
    return {
        "centre": maps.centre,
        "spread": maps.spread,
        "sum": maps.total,
        "histogram": maps.counts,
    }


def maps_from(record: Record) -> Maps:
    return Maps(record["centre"], record["spread"], record["sum"], record["histogram"])
