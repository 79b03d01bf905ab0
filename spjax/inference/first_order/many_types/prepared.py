"""The swept nodes of a fit to many types, as the padded arrays of `sp.prepare`."""

import numpy as np

from spjax.inference.first_order.data.arrays import QuadratureData, stack
from spjax.inference.first_order.data.discretise import Discretiser
from spjax.inference.first_order.data.quad_scheme import QuadScheme
from spjax.inference.first_order.data.type_table import TypeTable
from spjax.inference.first_order.many_types.fitting import Problem
from spjax.inference.first_order.many_types.nodes import SweptNodes
from spjax.models.base import Model


class _Swept(Discretiser):
    """A scheme's data, whose table comes from the problem's lines."""

    def __init__(self, model: Model, problem: Problem, quad: QuadScheme) -> None:
        super().__init__(model, problem.basis, quad, "loss", shares_counts=True)
        self._problem = problem

    @property
    def keeps_a_table(self) -> bool:
        return True

    def table(
        self, dummy_weight: np.ndarray, site: np.ndarray, point_weight: np.ndarray, stride: int
    ) -> TypeTable:
        patterns = [pattern for pattern in self._problem.patterns if pattern.quad is self.quad]
        parts = [pattern.nodes(self._problem.spacing) for pattern in patterns]
        owner = np.repeat(np.arange(len(parts)), [len(part.site) for part in parts])
        nodes = SweptNodes.join(parts)
        table = nodes.take(np.arange(len(owner)), nodes.areas.sum(axis=1))
        return self.padded_table(table, owner, patterns[0].counter.statistic, stride)


def swept_data(model: Model, problem: Problem) -> QuadratureData:
    return stack([_Swept(model, problem, quad).data() for quad in problem.quads])
