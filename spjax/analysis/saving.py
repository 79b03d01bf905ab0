"""`save` and `load`."""

import dataclasses
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

import spjax
from spjax.analysis.inputs import Group, Request
from spjax.analysis.posterior import Kept, Posterior, Sample
from spjax.analysis.report import Report
from spjax.analysis.result import Fit
from spjax.bayes.maps import Maps
from spjax.errors import InputError, warn
from spjax.estimation.estimates import Estimates, Omissions, PerFit
from spjax.estimation.monte_carlo.path import Estimate
from spjax.geometry.distance import Distance
from spjax.geometry.raster import Raster
from spjax.io import archive
from spjax.io.codec import Codec
from spjax.models.layout import Layout

_RECORDS = Group, Request, Kept, Sample, Maps, Omissions, PerFit, Estimate
_TABLE_SIDE = 513


def _codec(like: Any = None) -> Codec:
    public = (getattr(spjax, name) for name in spjax.__all__)
    classes = [own for own in public if isinstance(own, type) and dataclasses.is_dataclass(own)]
    return Codec([*classes, *_RECORDS], like)


def save(path: Any, result: Fit | Posterior) -> None:
    groups = _without_functions(result._groups)
    if isinstance(result, Posterior):
        return archive.write(
            path, "posterior", {"sample": result._sample, "groups": groups}, _codec()
        )
    report, own = result._report, result._report.only(result._row)
    content = {
        "model": own.layout.template,
        "estimates": [own.reported, own.fits, own.omissions, own.no_variance],
        "place": [report.levels, report.dimension],
        "request": result._request._replace(profiled=dict(result._request.profiled)),
        "groups": groups,
        "height": vars(result).get("_height"),
    }
    archive.write(path, "fit", content, _codec())


def load(path: Any, *, like: Any = None) -> Any:
    """A `Fit` or a `Posterior`, as its `save` wrote it. Nothing in the file is run.

    Args:
        like: if the model holds a module or a function of your own, a model of the same shape.
    """

    def build(content: Any) -> Fit | Posterior:
        if "sample" in content:
            return Posterior(content["sample"], content["groups"])
        estimates = Estimates(Layout(content["model"]), *content["estimates"])
        fit = Fit(Report.of(estimates, *content["place"]), 0, content["request"], content["groups"])
        if content["height"] is not None:
            vars(fit)["_height"] = content["height"]
        return fit

    codec = _codec(like)
    result = archive.read(path, "fit", "posterior", codec=codec, build=build)
    if like is not None and not codec.used_like:
        raise InputError("The saved model has no part of your own. Leave like out.")
    return result


def _without_functions(groups: Sequence[Group]) -> list[Group]:
    found, names = [], {}
    for group in groups:
        covariates, window = dict(group.covariates), group.patterns.window
        for name, source in covariates.items():
            if isinstance(source, numbers.Real):
                covariates[name] = float(source)
            elif not isinstance(source, Raster | Distance | str):
                if window.dimension != 2:
                    raise InputError(
                        f"The covariate {name} is a function, which cannot be saved outside the "
                        "plane. Write it into the formula."
                    )
                x, y = np.linspace(window.lower, window.upper, _TABLE_SIDE).T
                with np.errstate(all="ignore"):
                    values = source(*(own.ravel() for own in np.meshgrid(x, y)))
                values = np.broadcast_to(values, _TABLE_SIDE**2).reshape(_TABLE_SIDE, -1)
                covariates[name] = names[name] = Raster(values, x=x, y=y, interpolation="linear")
        found.append(group._replace(covariates=covariates))
    if names:
        warn(
            f"A file holds no code, so {', '.join(names)} is saved as a map of {_TABLE_SIDE} × "
            f"{_TABLE_SIDE} values. For exact predictions after loading, pass covariates= again."
        )
    return found
