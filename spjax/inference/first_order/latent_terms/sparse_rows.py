"""The terms of a quadrature's sums, as the rows of sparse matrices.

The columns are the working vector, and then each latent term's own local columns.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from spjax.errors import InputError
from spjax.geometry.covariates import Sites
from spjax.inference.first_order.data.arrays import QuadratureData, Terms
from spjax.inference.first_order.data.discretise import Discretiser
from spjax.inference.first_order.data.neighbour_table import factor_tangent
from spjax.inference.first_order.kernel import compiled_form
from spjax.inference.first_order.log_linear import linear_coefficients
from spjax.models.base import Model
from spjax.models.formula.latent.base import LatentTerm
from spjax.models.formula.latent.random_effects import RandomEffect
from spjax.models.layout import Layout

Sparse = Any


def sparse() -> ModuleType:
    from scipy import sparse

    return sparse


def from_entries(index: Int[np.ndarray, "m few"], values: np.ndarray, width: int) -> Sparse:
    """A matrix with the same number of entries in each row."""
    rows, few = values.shape
    index = np.ascontiguousarray(np.broadcast_to(index, values.shape), np.int32)
    parts = (
        np.asarray(values, float).ravel(),
        index.ravel(),
        np.arange(rows + 1, dtype=np.int32) * few,
    )
    return sparse().csr_array(parts, shape=(rows, width))


def local_design(
    fixed: Float[np.ndarray, "m k"],
    terms: Sequence[LatentTerm],
    sites: Sites,
    first: int,
    width: int,
) -> Sparse:
    """The `fixed` columns; and from column `first`, each term's splines or levels at the sites."""
    indices = [np.broadcast_to(np.arange(fixed.shape[1], dtype=np.int32), fixed.shape)]
    values = [fixed]
    for term in terms:
        _check_levels(term, sites)
        index, weight = term.local(sites)
        indices.append(first + index)
        values.append(weight)
        first += term.width
    return from_entries(np.hstack(indices), np.hstack(values), width)


class SparseRows(NamedTuple):
    """Terms whose log λ is `offset` + `matrix` @ the coefficients, where no hard core reaches.

    Attributes:
        cores: how many hard cores do.
    """

    matrix: Sparse
    offset: Float[np.ndarray, " m"]
    weight: Float[np.ndarray, " m"]
    cores: Any = 0


class FrameRows:
    """The rows of the patterns that share one window and one set of covariates."""

    def __init__(
        self, job: Discretiser, data: Any, layout: Layout[Model], terms: Sequence[LatentTerm]
    ) -> None:
        self.data: QuadratureData = data
        self.layout = layout
        self.width = layout.size + sum(term.width for term in terms)
        sites, self._index = job.sites
        assert job.basis is not None
        matrix, self._offset = job.basis.evaluate(sites)
        self._at_sites = local_design(matrix, job.basis.latent, sites, layout.size, self.width)
        self.log_rho = float(data.log_rho[0]) if hasattr(data, "log_rho") else None
        first = layout.size + sum(term.width for term in job.basis.latent)
        table = data.points.neighbours
        self._strength = None
        plain = layout
        if layout.template.has_strength:
            plain = Layout(layout.template.with_static(strength=None))
            self._strength = self._strength_rows(job, plain.size, first)
        self._linear = None if table is None else linear_coefficients(plain, table)
        if self._strength is not None and (
            self._linear is None or not plain.factors[~plain.in_trend].all()
        ):
            raise InputError(
                "strength needs an interaction whose parameters are all factors, as gamma is in "
                "sp.Strauss, sp.Geyer and their multitype forms."
            )
        self.is_linear = table is None or self._linear is not None

    def _strength_rows(self, job: Discretiser, fixed: int, first: int) -> np.ndarray:
        """For each factor, the columns of its strength. They start at `fixed` and at `first`."""
        strength = vars(self.layout.template)["strength"]
        sites = strength.sites(job.predictors)
        rows = np.zeros((len(sites.xy), self.width))
        rows[:, fixed : self.layout.size] = strength.design(sites)
        for term in strength.terms:
            _check_levels(term, sites)
            rows[:, first : first + term.width] = term.local(sites).dense(term.width)
            first += term.width
        return rows

    @cached_property
    def _selection(self) -> Sparse:
        """From the interaction's statistics to the columns; and a last row for none."""
        assert self._linear is not None
        linear = self._linear[0]
        selection = np.pad(linear, [(0, 1), (0, self.width - linear.shape[1])])
        if self._strength is not None:
            selection[:-1] += linear[:, -len(self._strength) :] @ self._strength
        return sparse().csr_array(selection)

    def _with_trend(self, site: Int[np.ndarray, " m"], factor: SparseRows) -> SparseRows:
        matrix = self._at_sites[site]
        matrix = matrix if factor.matrix is None else matrix + factor.matrix
        return factor._replace(matrix=matrix, offset=self._offset[site] + factor.offset)

    def _factor(self, terms: Terms, kept: tuple[np.ndarray, ...], value: np.ndarray) -> SparseRows:
        """The interaction's part, or its tangent at `value`."""
        weight = terms.weight[kept]
        if terms.neighbours is None:
            return SparseRows(None, np.zeros(len(weight)), weight)
        if self._linear is not None:
            statistics = sparse().csr_array(terms.neighbours.statistics[kept].astype(float))
            cores = statistics @ np.isinf(self._linear[1])
            return SparseRows(statistics @ self._selection[:-1], 0 * weight, weight, cores)
        others = ~self.layout.in_trend
        model = compiled_form(self.layout.model(value[: self.layout.size]))
        tangent = jax.device_get(factor_tangent(model, terms.neighbours))
        log, gradient, cores = (array[kept] for array in tangent)
        is_open = np.isfinite(log)
        gradient = np.where(is_open[:, None], np.nan_to_num(gradient), 0)
        offset = log - gradient @ value[: self.layout.size][others]
        matrix = from_entries(np.flatnonzero(others), gradient, self.width)
        return SparseRows(matrix, offset, weight, cores)

    def _rows(self, terms: Terms, value: np.ndarray) -> SparseRows:
        kept = np.nonzero(terms.weight)
        site = self._index[kept[0], terms.site[kept]]
        return self._with_trend(site, self._factor(terms, kept, value))

    def points(self, value: np.ndarray) -> SparseRows:
        return self._rows(self.data.points, value)

    def nodes(self, value: np.ndarray) -> Iterator[SparseRows]:
        """In sets that each touch few columns."""
        nodes = self.data.nodes
        if self.data.table is not None:
            yield from self._of_each_type()
        elif nodes.neighbours is None:  # replicates then share their rows
            site = np.take_along_axis(self._index, nodes.site, axis=1)
            weight = np.bincount(site.ravel(), nodes.weight.ravel())
            site = np.flatnonzero(weight)
            yield self._with_trend(site, SparseRows(None, np.zeros(len(site)), weight[site]))
        else:
            yield self._rows(nodes, value)

    def _of_each_type(self) -> Iterator[SparseRows]:
        table: Any = self.data.table
        assert self._linear is not None
        is_hard = np.append(np.isinf(self._linear[1]), False)
        nodes = table.nodes
        kept = np.nonzero(nodes.weight)
        counts = from_entries(nodes.column[kept], nodes.count[kept], table.statistic.shape[-1])
        for code, statistic in enumerate(table.statistic[0]):
            site = self._index[kept[0], nodes.site[kept] + table.first_site[0, code]]
            weight = nodes.weight[kept] * nodes.serves[..., code][kept]
            matrix = counts @ self._selection[statistic]
            factor = SparseRows(matrix, 0 * weight, weight, counts @ is_hard[statistic])
            yield self._with_trend(site, factor)

    def links(self, value: np.ndarray) -> tuple[Int[np.ndarray, "2 links"], SparseRows]:
        """The two rows of `points` in each close pair, and what each adds at the other."""
        links = self.data.links
        assert links is not None
        kept = np.nonzero(links.weight)
        is_point = self.data.points.weight != 0
        row = np.cumsum(is_point).reshape(is_point.shape) - 1
        return row[kept[0], links.site[kept].T], self._factor(links, kept, value)


def _check_levels(term: LatentTerm, sites: Sites) -> None:
    if isinstance(term, RandomEffect) and np.any(term.level_of(sites)[0] == len(term.levels)):
        raise InputError(
            f"{term.name} has a level that the trend has no random effect for. Fit the formula "
            "afresh from its text; and if the group is a function, give it as an sp.Raster."
        )
