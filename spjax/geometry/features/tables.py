"""Tables of sites in place of a window: presences with a background, and cases with controls."""

import copy
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from spjax.arguments import Covariates, Mark
from spjax.display import Drawn
from spjax.errors import InputError, check_number, counted, unknown_name
from spjax.geometry.covariates import check_covariates, levels_of, look_up
from spjax.geometry.domain import Domain
from spjax.geometry.features.base import Features, coded, warn_of_missing_codes
from spjax.geometry.pattern import PatternStack, PointPattern, check_window
from spjax.geometry.raster import Raster
from spjax.geometry.window import Window

_FEWEST_TO_SMOOTH = 20
_NO_COVARIATE = re.compile(
    r"[xy]|(dd[_ ]|decimal)?(lon|long|longitude|lat|latitude)|"
    r"(.*_|site|plot|sp|f|object)?id|unnamed: \d+",
    re.IGNORECASE,
)


class Column(Features):
    """A covariate whose one coordinate is the number of a row."""

    def __init__(self, values: np.ndarray, levels: tuple[str, ...] | None) -> None:
        self.values = values
        self.levels = levels

    def __call__(self, *axes: Any) -> np.ndarray:
        return self.values[np.asarray(axes[0]).astype(np.intp)]


def columns_of(frame: Any, factors: Mapping[str, Sequence[str]] | None = None) -> dict[str, Any]:
    """A table's covariates. Numbers in a column that has levels in `factors` are labels."""
    columns = {str(name): Column(*coded(frame[name])) for name in frame}
    for name, column in columns.items():
        if column.levels is None and factors and name in factors:
            # A level was written as 10 or as 10.0, by the type of the fitted table's column.
            names = {
                float(level): level
                for level in factors[name]
                if re.fullmatch(r"-?\d+(\.\d+)?", level)
            }
            labels = [None if np.isnan(n) else names.get(n, f"{n:g}") for n in column.values]
            columns[name] = Column(*coded(labels))
        elif column.levels is None and not _NO_COVARIATE.fullmatch(name):
            warn_of_missing_codes(name, column.values)
    return columns


def as_frame(name: str, table: object) -> Any:
    import pandas as pd

    if not isinstance(table, pd.DataFrame | Mapping):
        raise InputError(f"{name} must be a DataFrame; got {type(table).__name__}. Read it first.")
    frame = pd.DataFrame(table)
    if not len(frame) or not frame.columns.is_unique:
        raise InputError(f"{name} needs at least one row, and a different name for each column.")
    shapes = [
        name for name in frame if hasattr(next(iter(frame[name].dropna()), None), "geom_type")
    ]
    return frame.drop(columns=shapes)


class SiteTable(Domain):
    """Rows with covariates. A location is a row's number, and the points are the last rows.

    Attributes:
        weights: the measure of each row before the points.
        counts: the points of each species, which follow each other.
        held: the value of each bias covariate in a prediction.
        is_sample: whether the rows before the points are a random sample of the region.
        source: for cases and controls, their pattern and its covariates.
    """

    _serves = (
        "sp.fit serves a Poisson model by its default method, and the fit has predict_table, "
        "predict, effect and roc."
    )

    def __init__(
        self,
        columns: dict[str, Any],
        weights: Float[np.ndarray, " sites"],
        counts: Int[np.ndarray, " species"],
    ) -> None:
        self.columns = columns
        self.weights = weights
        self.counts = counts
        self.species: tuple[str, ...] = ()
        self.held: dict[str, Any] = {}
        self.is_sample = False
        self.prior_sd: float | None = None
        self.source: tuple[PointPattern, dict[str, Any]] | None = None
        self.lower = np.zeros(1)
        self.upper = np.full(1, float(len(weights) + counts.sum()))

    @property
    def measure(self) -> float:
        return float(self.quadrature(0)[1].sum())

    def contains(self, xy: Float[np.ndarray, "..."]) -> Bool[np.ndarray, " n"]:
        return ((self.locations(xy) >= 0) & (self.locations(xy) < self.upper))[:, 0]

    def sample(self, key: PRNGKeyArray, n: int) -> Float[np.ndarray, "n 1"]:
        xy, weight = self.quadrature(0)
        return xy[np.asarray(jax.random.choice(key, len(xy), (n,), p=weight / weight.sum()))]

    def quadrature(self, size: int) -> tuple[Float[np.ndarray, "m 1"], Float[np.ndarray, " m"]]:
        """Cases count as sites, beside their controls."""
        weights = self.weights if self.source is None else np.ones(int(self.upper[0]))
        return np.arange(len(weights))[:, None] + 0.5, weights

    @property
    def patterns(self) -> PatternStack:
        domain: Any = self
        rows = np.arange(len(self.weights), self.upper[0])
        return PatternStack(rows[:, None] + 0.5, self.counts, domain)

    def bound(self, covariates: Any) -> "SiteTable":
        """With the covariates of a call."""
        if self.source is None:
            if covariates is not None:
                raise InputError("The tables hold the covariates. Leave covariates= out.")
            return self
        pattern = self.source[0]
        sources = check_covariates(covariates, 2)
        table = copy.copy(self)
        table.source = pattern, sources
        table.columns = dict(self.columns)
        for name, source in sources.items():
            if name in self.columns:
                raise InputError(
                    f"{name} is both a covariate and a column of the points. Rename one."
                )
            if isinstance(source, Raster | Features):
                source = source.extended_to(pattern.window)
            values = look_up(name, source, pattern.xy, pattern.window)
            table.columns[name] = Column(values, levels_of(source))
        return table

    def check_bias(self, used: Collection[str] | None) -> None:
        for name in set(self.held) - set(self.held if used is None else used):
            raise InputError(
                f"{name} is a column of bias, and is not in the formula. Add it there."
            )

    def region(
        self, window: Window | None, covariates: Covariates | None
    ) -> tuple[Window, dict[str, Any]]:
        """Where to map a fit."""
        if self.source is not None:
            window = self.source[0].window if window is None else window
            covariates = self.source[1] if covariates is None else covariates
        sources = check_covariates(covariates, 2)
        rasters = [source for source in sources.values() if isinstance(source, Raster)]
        if window is None and rasters:
            x, y = (axis.edges[[0, -1]] for axis in rasters[0].axes)
            window = Window.rectangle(x[0], x[1], y[0], y[1])
            window = window.with_crs(rasters[0].crs) if rasters[0].crs else window
        if window is None:
            raise InputError(
                "A fit to tables has no map of its own. Pass rasters as covariates, or use "
                "fit.predict_table."
            )
        return check_window(window), sources | self.held

    def __repr__(self) -> str:
        points, sites = ("case", "control") if self.source else ("presence", "background site")
        species = f" of {len(self.species)} species" * (len(self.species) > 1)
        sizes = (
            f"{counted(self.counts.sum(), points)}{species}, {counted(len(self.weights), sites)}"
        )
        return f"{type(self).__name__}({sizes})"


class PresenceBackground(SiteTable):
    """Where a species was recorded, and a sample of the region: two tables, and no window.

    Pass it to `sp.fit` with a Poisson model, whose formula reads the columns that both tables have.
    The slopes are those that Maxent estimates (Renner & Warton 2013). With several species, pass it
    to `sp.fit_batch`.

    Args:
        presences: a DataFrame, with a row for each record.
        background: one with a row for each site.
        species: the presences' column of species, if there are several.
        area: the region's, or the background's column of each site's share of it. By default each
            site stands for 1.
        bias: the columns that affect only the recording, such as the distance to a road. Each is
            fitted, and then held at its median or commonest level in every prediction.
        sampled: whether the background is a random sample, whose noise the errors then allow for.
            Pass False if it has every pixel.
        prior_sd: a penalty, which keeps a rare species' fit finite. It is the prior's standard
            deviation for the effect of one standard deviation of each column, and about the most
            that a curve is expected to bend. Products share one such variance. By default it is 1
            if the formula has a curve, and otherwise `np.inf`, for no penalty.

    Attributes:
        species: their names, in the order of a batch's fits.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> seen = {"warmth": rng.normal(1, 1, 300)}
        >>> data = sp.PresenceBackground(seen, {"warmth": rng.normal(0, 1, 3000)})
        >>> round(sp.fit(sp.Poisson("warmth"), data).params["warmth"])
        1
    """

    def __init__(
        self,
        presences: Any,
        background: Any,
        *,
        species: str | None = None,
        area: float | str | None = None,
        bias: str | Sequence[str] = (),
        sampled: bool = True,
        prior_sd: float | None = None,
    ) -> None:
        import pandas as pd

        presences = as_frame("presences", presences)
        background = as_frame("background", background)
        code, names = np.zeros(len(presences), int), ()
        if species is not None:
            if species not in presences:
                raise unknown_name("column of the presences", species, map(str, presences))
            code, names = pd.factorize(presences[species], sort=True)
            if (code < 0).any():
                raise InputError(
                    f"{species} is missing in {counted((code < 0).sum(), 'presence')}."
                )
        shared = [name for name in background if name in presences and name != species]
        if not shared:
            raise InputError(
                "The two tables have no column in common. Give their covariates one name."
            )
        presences = presences.iloc[np.argsort(code, kind="stable")]
        columns = columns_of({name: _joined(background[name], presences[name]) for name in shared})
        super().__init__(columns, _weights(background, area), np.bincount(code))
        self.species = tuple(map(str, names))
        self.is_sample = bool(sampled)
        self.prior_sd = (
            prior_sd if prior_sd in (None, np.inf) else check_number("prior_sd", prior_sd)
        )
        for name in [bias] if isinstance(bias, str) else bias:
            if name not in columns:
                raise unknown_name("column of both tables", name, columns)
            levels = columns[name].levels
            values = columns[name].values[: len(background)]
            usual = (
                levels[np.bincount(values[values >= 0]).argmax()]
                if levels
                else np.nanmedian(values)
            )
            self.held[name] = usual if levels else float(usual)

    def formula(self, columns: Sequence[str] | None = None, *, products: bool = True) -> str:
        """A formula to start from: a curve in each covariate, and their products.

        Args:
            columns: the covariates. By default, all but coordinates, identifiers, and labels
                that only tell the two tables apart.
            products: add that of each two numbers, if there is a curve. They predict better, and
                make the effects harder to read.

        Returns:
            Its text. A factor, or a number with under 20 values, is a plain term.

        Example:
            >>> rng = np.random.default_rng(0)
            >>> table = {"id": range(50), "rain": rng.random(50), "lime": rng.integers(2, size=50)}
            >>> sp.PresenceBackground(table, table).formula()
            's(rain) + lime + (rain + lime)**2'
        """
        terms = []
        numbers = []
        for name in columns or filter(self._is_covariate, self.columns):
            if name not in self.columns:
                raise unknown_name("column of both tables", name, self.columns)
            column = self.columns[name]
            distinct = len(np.unique(column.values[: len(self.weights)]))
            quoted = name if name.isidentifier() else f"`{name}`"
            terms.append(
                quoted if column.levels or distinct < _FEWEST_TO_SMOOTH else f"s({quoted})"
            )
            numbers += [quoted] * (not column.levels)
        if products and len(numbers) > 1 and not set(numbers) <= set(terms):
            terms.append(f"({' + '.join(numbers)})**2")
        return " + ".join(terms) or "1"

    def _is_covariate(self, name: str) -> bool:
        column = self.columns[name]
        sites, records = np.split(column.values, [len(self.weights)])
        distinct = len(np.unique(sites))
        is_label = column.levels and (
            distinct > max(len(sites) / 2, 20) or not np.isin(records, sites).any()
        )
        return distinct > 1 and not is_label and not _NO_COVARIATE.fullmatch(name)


def _joined(background: Any, presences: Any) -> Any:
    """One column of both tables. It is a factor if it is a categorical in either."""
    import pandas as pd

    parts = [background, presences]
    factors = [part for part in parts if isinstance(part.dtype, pd.CategoricalDtype)]
    numeric = [
        pd.api.types.is_numeric_dtype(part.astype(object).dropna().infer_objects())
        for part in parts
    ]
    is_mixed = numeric[0] != numeric[1] and all(part.notna().any() for part in parts)
    # Maxent's tables start with a column that has the species in one, and anything in the other.
    if is_mixed and background.nunique() > 1 and not _NO_COVARIATE.fullmatch(str(background.name)):
        raise InputError(
            f"{background.name} has numbers in one table and text in the other. Mend it."
        )
    if not factors and not is_mixed:
        return pd.concat(parts, ignore_index=True)
    values = np.concatenate([part.to_numpy(object) for part in parts])
    stated = [level for part in factors for level in part.cat.categories]
    levels = dict.fromkeys([*stated, *values[pd.notna(values)]])
    return pd.Categorical(values, list(levels)).remove_unused_categories()


def _weights(background: Any, area: object) -> Float[np.ndarray, " sites"]:
    if not isinstance(area, str):
        each = 1.0 if area is None else check_number("area", area) / len(background)
        return np.full(len(background), each)
    if area not in background:
        raise unknown_name("column of the background", area, map(str, background))
    weights, levels = coded(background[area])
    if levels or not ((weights > 0) & (weights < np.inf)).all():
        raise InputError(f"{area} must be a positive number for every background site.")
    return weights


class CaseControl(SiteTable):
    """Cases among controls, who stand for the population at risk.

    Pass it to `sp.fit` with a Poisson model. The fit is Diggle and Rowlingson's (1994) logistic
    regression, from which the population's density drops out. Coefficients are log relative risks,
    and predictions are the odds of a case. The formula may read the other columns of their file
    too.

    Args:
        pattern: points whose marks are types.
        case: the type of the cases.
        control: that of the controls. By default, every other.

    Example:
        >>> oaks = sp.CaseControl(species, "oak")
        >>> fit = sp.fit(sp.Poisson("elev"), oaks, covariates={"elev": elev})
        >>> low, high = fit.confint()["elev"]
        >>> low < 0 < high
        True
    """

    def __init__(
        self, pattern: PointPattern, case: Mark | None, control: Mark | None = None
    ) -> None:
        is_case, is_control = cases_and_controls(pattern, case, control)
        rows = np.r_[np.flatnonzero(is_control), np.flatnonzero(is_case)]
        attributes = {name: np.asarray(values)[rows] for name, values in pattern.columns.items()}
        xy = pattern.xy[rows]
        columns = columns_of(attributes | {"x": xy[:, 0], "y": xy[:, 1]})
        super().__init__(columns, np.ones(is_control.sum()), np.array([is_case.sum()]))
        self.source = PointPattern(xy, pattern.window), {}


def cases_and_controls(
    pattern: Drawn, case: Mark | None, control: Mark | None
) -> tuple[np.ndarray, np.ndarray]:
    if not isinstance(pattern, PointPattern) or pattern.levels is None:
        raise InputError("This needs one pattern whose marks are types. Read it with types=.")
    if check_window(pattern.window).dimension != 2:
        raise InputError("This needs a plane window.")
    for name in (case, *[control] * (control is not None)):
        if str(name) not in pattern.levels:
            raise unknown_name("type of point", name, pattern.levels)
    is_case = np.asarray(pattern.marks == str(case))
    is_control = ~is_case & (control is None or pattern.marks == str(control))
    if not (is_case.any() and is_control.any()):
        raise InputError(
            f"There are {counted(is_case.sum(), 'case')} and {counted(is_control.sum(), 'control')}"
            ", and a risk needs both. Check the types."
        )
    return is_case, is_control
