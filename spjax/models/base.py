"""What every model has, and the Poisson model, which has nothing more."""

from typing import Any, TypeVar

import equinox as eqx

from spjax.errors import InputError
from spjax.models.parameters import Parametrised
from spjax.models.trend import as_trend


class Model(Parametrised):
    """A point process with a trend: a formula, a number, or a module of one site."""

    trend: Any = eqx.field(converter=as_trend, default="1")

    @property
    def title(self) -> str:
        return f"{type(self).__name__} process"


M = TypeVar("M", bound=Model)


class Poisson(Model):
    """Independent points, whose intensity at u is exp(trend(u))."""


def check_model(model: Any) -> Model:
    if not isinstance(model, Model):
        got = f"the class {model.__name__}" if isinstance(model, type) else type(model).__name__
        raise InputError(
            f'model must be a model, such as sp.Poisson("1") or sp.Gibbs("1", sp.Strauss(r=1)); '
            f"got {got}."
        )
    return model


def with_trend(model: M, trend: Any) -> M:
    return eqx.tree_at(lambda m: m.trend, model, trend)
