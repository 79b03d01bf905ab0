"""What each command does. `notes` gathers the warnings as they are given."""

import json
import os
import sys
import tempfile
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

import spjax as sp
from spjax.api.webpage import PAGES, write_page
from spjax.cli import inputs
from spjax.cli.arguments import pairs as named
from spjax.cli.arguments import settings, value_of
from spjax.cli.catalogue import FUNCTIONS, METHODS, built, listed, model_of
from spjax.cli.covariates import FLAGS, covariates_of, sources_of
from spjax.cli.describe import described
from spjax.cli.wording import in_shell_terms
from spjax.display import picture
from spjax.errors import InputError, check_count, unknown_name, warn
from spjax.geometry.distance import Distance
from spjax.inference.matching import choose_method
from spjax.io import export, files
from spjax.models.capabilities import HasPairCorrelation
from spjax.results.fit import Fit
from spjax.results.posterior import observations_of

_METHOD = "method", "edge", "grid", "r_max", "option"
_SAMPLING = "draws", "warmup", "chains", "grid", "checkpoint", "max_cells"


def demo(arguments: Namespace, notes: list[str]) -> None:
    from spjax.cli.demo import run

    run(arguments.output, inputs.key_of(arguments))


def fit(arguments: Namespace, notes: list[str]) -> None:
    if arguments.report is None:
        inputs.refuse(arguments, "without --report", "function", "simulations")
    _check_outputs(arguments)
    captions: list[str] = []
    result = _fitted(arguments, inputs.points_of, captions)
    envelope = None
    if arguments.report:
        try:
            envelope = _envelope(arguments, result)
        except InputError as error:
            warn(f"The report has no envelope. {error}")
    _deliver(arguments, result, envelope, notes, captions)


def check(arguments: Namespace, notes: list[str]) -> None:
    _check_outputs(arguments)
    captions: list[str] = []
    if inputs.is_saved(arguments.file):
        flags = *inputs.READING, *inputs.PLACE, *inputs.MODEL, *_METHOD
        inputs.refuse(arguments, "for a saved fit", *flags)
        result = sp.load(arguments.file)
    else:
        result = _fitted(arguments, inputs.points_of, captions)
    _deliver(arguments, result, _envelope(arguments, result), notes, captions)


def pairs(arguments: Namespace, notes: list[str]) -> None:
    from spjax.cli.study import Study

    inputs.refuse(
        arguments, "for pairs, which reads the places alone", "time", "period", "date_format"
    )
    if arguments.group is None:
        inputs.refuse(arguments, "without --group", "subject", "reference")
    if arguments.model is None:
        flags = *inputs.MODEL, *_METHOD, *FLAGS, "strength", "save"
        inputs.refuse(arguments, "without --model", *flags)
    _check_outputs(arguments)
    study = Study(arguments)
    if arguments.model is not None:
        arguments.trend = "0 + marks" if arguments.trend is None else arguments.trend
        study.fit = _fitted(arguments, lambda _: study.images, study.captions)
    if arguments.save:
        study.fit.save(arguments.save)
    if arguments.table:
        sp.write_table(arguments.table, study.pairs if study.table is None else study.table)
    if arguments.report:
        study.write_report(arguments.report, Path(arguments.file).name, notes)
    if arguments.json:
        of_fit = {} if study.fit is None else _facts(study.fit, None, notes)
        return print(_json(of_fit | study.facts() | {"notes": list(dict.fromkeys(notes))}))
    print(study.text())
    for name in inputs.given(arguments, "save", "table", "report").values():
        print(f"Saved {name}")


def simulate(arguments: Namespace, notes: list[str]) -> None:
    if arguments.output is not None:
        export.check_ending(arguments.output, export.POINT_FILES)
    key = inputs.key_of(arguments)
    window = inputs.window_of(arguments, alone=True)
    if window is None:
        inputs.refuse(arguments, "without --window", "crs", "to_crs")
    options = inputs.given(arguments, "edge") | {"covariates": covariates_of(arguments) or None}
    if arguments.period is not None:
        options["period"] = inputs.period_of(arguments)
    if arguments.file is not None:
        inputs.refuse(arguments, "for a saved fit", *inputs.MODEL, "intensity", "coefficient")
        patterns = sp.load(arguments.file).simulate(key, arguments.n, window=window, **options)
    elif window is None:
        raise InputError("Name a saved fit; or give a model, with its values and --window.")
    else:
        if arguments.intensity is not None:
            inputs.refuse(arguments, "with --intensity", "trend", "coefficient")
        elif not arguments.coefficient:
            raise InputError("Give --intensity; or --trend, with a --coefficient for each term.")
        values = {k: value_of(v) for k, v in named(arguments.coefficient, "--coefficient").items()}
        trend = sp.Formula(arguments.trend or "1", values) if values else arguments.intensity
        name, values = inputs.model_arguments(arguments)
        patterns = sp.simulate(key, model_of(name, trend, values), window, arguments.n, **options)
    if arguments.output is not None:
        return sp.write_points(arguments.output, patterns)
    with tempfile.TemporaryDirectory() as folder:
        sp.write_points(path := Path(folder) / "points.csv", patterns)
        sys.stdout.write(path.read_text("utf-8"))


def forecast(arguments: Namespace, notes: list[str]) -> None:
    if not inputs.is_saved(arguments.file):
        raise InputError(
            "forecast takes a saved fit. Make one with spjax fit ... --save FILE.spjax."
        )
    _check_outputs(arguments)
    result = sp.load(arguments.file)
    covariates = None
    if arguments.series:
        covariates = dict(observations_of(result).shared_covariates())
        for source in sources_of(arguments):
            if source.name not in covariates:
                raise unknown_name("covariate of the fit", source.name, covariates)
            covariates[source.name] = sp.read_series(source.path, source.part)
    options = {"level": arguments.level, "covariates": covariates}
    outlook = result.forecast(
        inputs.key_of(arguments), value_of(arguments.until), arguments.n, **options
    )
    doubts = list(dict.fromkeys([*result.notes, *notes]))
    ends = list(map(outlook.period.shown, outlook.period))
    verdict = (
        f"From {ends[0]} to {ends[1]}, {outlook.mean:,.1f} events are expected; the "
        f"{outlook.level:.0%} prediction interval is {outlook.low:,.0f} to {outlook.high:,.0f}."
    )
    if arguments.map:
        sp.write_raster(arguments.map, outlook.map)
    if arguments.report:
        body = [f"<p>{verdict}</p>", picture(outlook.plot(), "The forecast's map and count")]
        write_page(arguments.report, "Forecast", Path(arguments.file).name, doubts, body)
    if arguments.json:
        facts = {name: getattr(outlook, name) for name in ("mean", "low", "high", "level")}
        return print(_json(facts | {"period": ends, "notes": doubts}))
    print(verdict)
    for name in inputs.given(arguments, "map", "report").values():
        print(f"Saved {name}")


def info(arguments: Namespace, notes: list[str]) -> None:
    inputs.refuse(arguments, "for info, which describes one file", *FLAGS)
    if inputs.is_saved(arguments.file):
        inputs.refuse(arguments, "for a saved fit", *inputs.READING, *inputs.PLACE)
        result = sp.load(arguments.file)
        return print(_json(_facts(result, None, notes)) if arguments.json else result.summary())
    facts = described(arguments)
    if arguments.json:
        return print(_json(facts))
    for name, value in facts.items():
        if isinstance(value, dict):
            value = ", ".join(f"{label}: {item}" for label, item in value.items())
        elif isinstance(value, list):
            value = ", ".join(f"{item:.10g}" if isinstance(item, float) else item for item in value)
        print(f"{name + ':':14}{f'{value:.7g}' if isinstance(value, float) else value}")


def _check_outputs(arguments: Namespace) -> None:
    """Before any long work."""
    endings = {"report": PAGES, "table": tuple(export.TABLES), "map": export.RASTER_FILES}
    named = [
        arguments.file,
        getattr(arguments, "window", None),
        *(source.path for source in sources_of(arguments)),
    ]
    taken = {Path(os.path.realpath(name)) for name in named if name}
    for flag, name in inputs.given(arguments, "save", *endings).items():
        path = files.check_writable(name)
        if path in taken:
            raise InputError(
                f"--{flag} would overwrite {name}, which is in use. Name another file."
            )
        taken.add(path)
        if flag in endings:
            export.check_ending(name, endings[flag])
    if inputs.given(arguments, "simulations"):
        check_count("--simulations", arguments.simulations, least=19)


def _fitted(arguments: Namespace, read: Callable[[Namespace], Any], captions: list[str]) -> Any:
    """The fit or the posterior. `captions` gains what a reader must know of its terms."""
    key = inputs.key_of(arguments)
    name, values = inputs.model_arguments(arguments)
    how = arguments.method and listed("method", arguments.method, METHODS)
    options = settings(arguments.option, "--option")
    for flag, text in inputs.given(arguments, "edge", "grid", "r_max").items():
        if flag in options:
            raise InputError(f"{flag} is given twice. Give it once.")
        options[flag] = value_of(text)
    profiled = {
        k: v
        for k, v in values.items()
        if k in ("r", "hard_core", "lag") and isinstance(v, list) and v
    }
    values |= {k: tried[0] for k, tried in profiled.items()}
    pattern = read(arguments)
    covariates = covariates_of(arguments)
    for source in sources_of(arguments):
        if isinstance(covariates[source.name], Distance):
            file = Path(source.path).name
            captions.append(f"{source.name} is the distance to the nearest feature in {file}.")
    types = pattern.types if isinstance(pattern, sp.Patterns) else pattern.levels
    trend = "1" if arguments.trend is None else arguments.trend
    model = model_of(name, trend, values, types, getattr(arguments, "strength", None))
    unused = [term for term in covariates if term not in (model.formula_variables or ())]
    if unused:
        warn(f"The trend does not use {', '.join(unused)}. To use it, name it in --trend.")
    if how in ("bayes", "laplace"):
        if model.has_latent_terms:
            raise InputError(
                "A posterior has no smooths or random effects. Leave --method out, or for an "
                "LGCP's field pass --method laplace-fit."
            )
        if profiled:
            raise InputError("A posterior is not profiled. Give one radius.")
        sampling = {k: options.pop(k) for k in _SAMPLING if k in options}
        sampler = (
            sp.Laplace if how == "laplace" else sp.Exchange if isinstance(model, sp.Gibbs) else None
        )
        for stray in options if sampler is None else ():
            raise unknown_name("argument of bayes", stray, _SAMPLING)
        return sp.posterior(
            key,
            model,
            pattern,
            covariates,
            sampler=sampler and built(how, sampler, options),
            **sampling,
        )
    kind = METHODS[how] if how else type(choose_method(model, None))
    method = built(how or kind.__name__, kind, options)
    if profiled:
        return sp.profile(model, pattern, profiled, method, covariates=covariates, key=key).best
    return sp.fit(model, pattern, method, covariates=covariates, key=key)


def _envelope(arguments: Namespace, result: Fit) -> sp.Envelope:
    name = arguments.function or ("L" if result.patterns[0].times is None else "Kt")
    options: dict[str, Any] = {}
    if (
        isinstance(result, sp.Fit)
        and isinstance(result.model, sp.Poisson | HasPairCorrelation | sp.SpaceTimeThomas)
        and name[0] in "LKg"
    ):
        # With a trend, only the inhomogeneous function shows what the trend leaves unexplained.
        varies = getattr(result.model.trend, "variables", ())
        options = {"intensity": result} if varies else {}
        options |= {"renormalise": True} if varies and not name.endswith("t") else {}
    key = jax.random.fold_in(inputs.key_of(arguments), 1)
    return sp.envelope(key, result, FUNCTIONS[name], arguments.simulations or 99, **options)


def _facts(result: Fit, envelope: sp.Envelope | None, notes: list[str]) -> dict[str, Any]:
    facts = {name: getattr(result, name) for name in ("params", "stderr", "converged", "n")}
    facts |= {"confint": result.confint(), "irregular": getattr(result, "irregular", {})}
    facts |= {"edf": result.edf} if getattr(result, "edf", None) else {}
    facts |= {
        "crs": result.patterns[0].window.crs,
        "notes": list(dict.fromkeys(notes or result.notes)),
    }
    return facts | (
        {} if envelope is None else {"function": envelope.name, "p_value": envelope.p_value}
    )


def _json(facts: Any) -> str:
    """JSON has no NaN or infinity, so those are null."""
    return json.dumps(json.loads(json.dumps(facts), parse_constant=lambda _: None))


def _deliver(
    arguments: Namespace,
    result: Fit,
    envelope: sp.Envelope | None,
    notes: list[str],
    captions: list[str],
) -> None:
    if arguments.save:
        result.save(arguments.save)
    if arguments.table:
        sp.write_table(arguments.table, result)
    if arguments.map:
        sp.write_raster(arguments.map, result.predict())
    if arguments.report:
        others = [note for note in notes if note not in map(in_shell_terms, result.notes)]
        sp.write_report(
            arguments.report,
            result,
            envelope,
            title=Path(arguments.file).name,
            notes=others + captions,
        )
    if arguments.json:
        return print(_json(_facts(result, envelope, notes)))
    print(result.summary())
    for caption in captions:
        print(caption)
    if envelope is not None:
        print(envelope.verdict())
    for name in inputs.given(arguments, "save", "table", "map", "report").values():
        print(f"Saved {name}")
