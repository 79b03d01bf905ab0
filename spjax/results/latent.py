"""What a fit says of its smooths, random effects and fields."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from spjax._jax.compat import float64
from spjax.diagnostics.predictions import latent_terms
from spjax.diagnostics.time.maps import at_one_time
from spjax.errors import InputError, as_floats, check_level, unknown_name, warn
from spjax.geometry.maps import as_map
from spjax.geometry.observations import PatternGroup
from spjax.geometry.raster import Raster
from spjax.geometry.time.quadrature import changes_in_time
from spjax.inference.latent.field.surface import field_surface
from spjax.inference.latent.result import LatentFit, quantile
from spjax.models.base import latent_terms_of
from spjax.models.capabilities import HasLatentField
from spjax.models.formula.latent.base import LatentTerm
from spjax.models.formula.latent.random_effects import RandomEffect
from spjax.models.formula.latent.smooths import OnKnots
from spjax.results.bands import Band, WithBands
from spjax.results.checks.curve import Curve

if TYPE_CHECKING:
    import pandas as pd

_STEPS = 101


class WithLatentTerms(WithBands):
    """The methods of a `Fit` that read its latent terms."""

    def _replicate(self, replicate: int | None) -> PatternGroup:
        raise NotImplementedError

    @property
    def _latent(self) -> LatentFit | None:
        return self._report.latent(self._row)

    @property
    def _terms(self) -> Sequence[LatentTerm]:
        return latent_terms_of(self.model) if self._latent else ()

    @property
    def edf(self) -> dict[str, float]:
        """The effective degrees of freedom of each latent term. A straight line has 1."""
        return dict(self._latent.edf) if self._latent else {}

    @cached_property
    def random_effects(self) -> dict[str, "pd.DataFrame"]:
        """For each group, a table by level: `estimate`, `stderr`, and 95% limits `low` and `high`.

        Intercepts are under the group's name, and slopes under one such as `"dose|case"`. The
        errors allow for those of the coefficients and the variances.
        """
        import pandas as pd

        tables = {}
        for term in self._terms:
            for k, name in enumerate(term.columns if isinstance(term, RandomEffect) else ()):
                assert isinstance(term, RandomEffect)
                rows = np.eye(term.size)[k :: len(term.columns)][:-1]
                columns = self._band(self._linear.of_effects(term, rows), 0.95)
                frame = pd.DataFrame(np.transpose(columns), pd.Index(term.labels, name=term.name))
                tables[name] = frame.set_axis(["estimate", "stderr", "low", "high"], axis=1)
        return tables

    def term_tests(self) -> "pd.DataFrame":
        """A test of each smooth, random effect and field, given the model's other terms.

        They are score tests of a variance of zero, so they do not rest on the term's own estimated
        smoothness. They allow for clustering or interaction as the fit's errors do.

        Returns:
            A DataFrame with a row for each term: its `edf`; the `p_value` that it is absent; and
            for a smooth, `p_straight`, that it is no more than a straight line.

        Example:
            >>> curved = sp.fit(sp.Poisson("s(elev)"), trees, covariates={"elev": elev})
            >>> bool(curved.term_tests().loc["s(elev)", "p_value"] < 0.05)
            True
        """
        import pandas as pd

        if not (self._latent and self._terms):
            raise InputError("The formula has no smooth, random effect or field. Use sp.wald.")
        tests = self._latent.tests if self._report.converged[self._row] else {}
        names = [term.name for term in self._terms]
        rows = [(self.edf[name], *tests.get(name, (np.nan, np.nan))) for name in names]
        columns = pd.Index(["edf", "p_value", "p_straight"])
        return pd.DataFrame(rows, pd.Index(names, name="term"), columns)

    def smooth(self, term: str, values: Any = None, *, level: float = 0.95) -> Curve:
        """What one smooth adds to the log intensity, with a pointwise band.

        It averages zero over the window. For the intensity itself, use `effect`.

        Args:
            term: its name in `edf`, such as `"s(elev)"`. It must have one variable.
            values: those of its variable, which for `s(log(a))` is log(a). By default they cover
                what the window has.
            level: the confidence level.

        Returns:
            A `Curve` with `stderr`, `low` and `high`, whose `r` holds the variable.

        Example:
            >>> curved = sp.fit(sp.Poisson("s(elev)"), trees, covariates={"elev": elev})
            >>> curve = curved.smooth("s(elev)")
            >>> bool(curve.high[0] < 0 < curve.low[-1])
            True
        """
        check_level(level)
        own = self._on_knots(term)
        if len(own.knots) > 1:
            raise InputError(f"{term} has several variables. Map it, with fit.field({term!r}).")
        knots: Any = next(iter(own.knots))
        along = np.linspace(knots.low, knots.high, _STEPS) if values is None else values
        along = np.atleast_1d(as_floats("values", along))
        if along.ndim != 1 or not along.size or not np.isfinite(along).all():
            raise InputError("values must be one or more finite numbers.")
        doubt = own.doubt_at([along - knots.low])
        if doubt:
            warn(doubt)
        value, *errors = self._band(self._linear.of_curve(own, [along]), level)
        return Curve(term, along, value, 0 * along, *errors, argument=own.labels[0])

    def field(
        self,
        term: str | None = None,
        *,
        level: float = 0.95,
        marks: str | None = None,
        replicate: int | None = None,
    ) -> Band:
        """A map of a fitted field, apart from the trend, on the log scale.

        An LGCP's comes from a fit by `sp.Laplace()`. Its prior mean is -variance / 2, so that the
        median intensity given the data is about `predict()` × exp(field). Its errors are from 200
        draws, and so are themselves uncertain by 5%.

        Args:
            term: in its place, a smooth or a field of the formula, by its name in `edf`. That may
                be left out if only one has several variables.
            level: the probability in the pointwise interval.
            marks: the type of point, for an LGCP with a field for each.
            replicate: which pattern, counted from 0, if the fit has several that differ.

        Returns:
            A `Band` of rasters: `value`, `stderr`, `low` and `high`.

        Example:
            >>> spatial = sp.fit(sp.Poisson("s(x, y, k=25)"), trees)
            >>> surface = spatial.field()
            >>> bool(surface.value(1, 1) < surface.value(9, 9))
            True
        """
        check_level(level)
        latent = self._latent
        if term is None and latent and latent.fields:
            return self._lgcp_field(latent, level, marks, replicate)
        if marks is not None:
            raise InputError("marks is for an LGCP's fields. Name the type's own term, from edf.")
        own = self._on_knots(self._only_surface() if term is None else term)
        region = (
            self._observations.region()
            if replicate is None and len(self._observations) == 1
            else self._replicate(replicate).region
        )
        predictors = self._predictors(region)
        middle = None
        if self._observations.has_times:
            middle = (region.window.lower[2] + region.window.upper[2]) / 2
            inputs = (node for root in own.inputs for node in root.walk())
            names = {node.args[0] for node in inputs if node.op == "variable"}
            if changes_in_time(predictors, names):
                raise InputError(f"{own.name} changes in time. Map it with fit.predict(time=...).")
        plane, located = at_one_time(predictors, middle)
        columns = []

        def values(xy: np.ndarray) -> np.ndarray:
            known, inputs = latent_terms.inputs_at(own, predictors, located(xy))
            found = np.full((4, len(xy)), np.nan)
            for rows in np.array_split(np.arange(len(known)), 1 + len(known) // 8192):
                linear = self._linear.of_curve(own, [column[rows] for column in inputs])
                found[:, known[rows]] = self._band(linear, level)
            columns[:] = found[1:, known]
            return found[0]

        mean = as_map(values, plane, None)
        others = np.full((3, *mean.values.shape), np.nan)
        others[:, ~np.isnan(mean.values)] = columns
        return Band(mean, *(Raster(one, x=mean.x, y=mean.y, crs=mean.crs) for one in others))

    def _lgcp_field(
        self, latent: LatentFit, level: float, marks: str | None, replicate: int | None
    ) -> Band:
        layer = latent_terms.layer_of(self.model, marks)
        group = self._replicate(replicate)
        order = np.concatenate([own.places for own in self._observations]).tolist()
        number = order.index(group.places[0])
        if number not in self._surfaces:
            with float64():
                predictors = self._predictors(group.region)
                own = latent.fields[number]
                self._surfaces[number] = field_surface(own, self.model, latent, group, predictors)
        (x, y), value, stderr = self._surfaces[number]
        half = quantile(level, np.inf) * stderr[layer]
        mapped = partial(Raster, x=x.centres, y=y.centres, crs=group.patterns.window.crs)
        layers = value[layer], stderr[layer], value[layer] - half, value[layer] + half
        return Band(*map(mapped, layers))

    @cached_property
    def _surfaces(self) -> dict[int, Any]:
        return {}

    def _only_surface(self) -> str:
        names = [own.name for own in self._terms if len(getattr(own, "knots", ())) > 1]
        if len(names) > 1:
            raise InputError(f"The formula has several surfaces. Name one of {names}.")
        if not names:
            remedy = "Fit an sp.LGCP by sp.Laplace(), or add field(x, y) to the formula"
            if isinstance(self.model, HasLatentField):
                remedy = "This method fits only its covariance. Use sp.Laplace(), or sp.posterior"
            raise InputError(f"The fit has no field to map. {remedy}.")
        return names[0]

    def _on_knots(self, name: str) -> OnKnots:
        found = {term.name: term for term in self._terms if isinstance(term, OnKnots)}
        if name not in found:
            raise unknown_name("smooth or field", name, found)
        return found[name]

    @property
    def _linear(self) -> latent_terms.Contrasts:
        return latent_terms.Contrasts(self._report.estimates, self._row)

    def _band(self, linear: Any, level: float) -> tuple[Float[np.ndarray, " m"], ...]:
        """The values, with their errors and their lower and upper limits."""
        stderr = self._delta.stderr(linear.slope)
        half = quantile(level, self._delta.dof(linear.slope)) * stderr
        return linear.value, stderr, linear.value - half, linear.value + half
