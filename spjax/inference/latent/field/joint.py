"""An LGCP's joint density, and Laplace's approximation to its likelihood, as pure functions."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from spjax.errors import InputError
from spjax.inference.latent.field.approximation import probes_for
from spjax.inference.latent.field.fitting import FieldFit
from spjax.inference.latent.field.gridding import gridded
from spjax.inference.latent.marginal import HasJointDensity, coloured_effects, with_free_variances
from spjax.models.base import Model, with_trend
from spjax.models.capabilities import HasLatentField
from spjax.models.formula import Formula
from spjax.simulation.latent.latent_field import LatentField, Spectra, unfolded

_MOST_STEPS = 50
_MOST_ITERATIONS = 500
_LANCZOS_STEPS = 64
_SHORTENINGS = 12

Cells = Float[Array, "types ny nx"]


class FieldData(HasJointDensity):
    """Each pattern's counts, in the order of their frames; and the model to start from."""

    fields: tuple[LatentField, ...]
    initial: Model
    effects: int = eqx.field(static=True)

    @classmethod
    def of(cls, fit: FieldFit) -> "FieldData":
        model = fit.started()
        fields = []
        for quad in fit.quads:
            axes = fit.lattice(quad, float(model.width))
            spectra = Spectra.of(model, *axes)
            for number in range(len(quad.patterns)):
                counts, exposure, _ = gridded(model, quad, number, axes)
                fields.append(LatentField(counts, exposure, spectra, np.zeros(len(counts))))
        effects = sum(term.size for term in fit.basis.latent) if fit.basis else 0
        return cls(tuple(fields), with_free_variances(model), effects)

    def in_order(self, order: np.ndarray) -> Self:
        return replace(self, fields=tuple(self.fields[k] for k in order))

    @property
    def latent_size(self) -> int:
        return self.effects + sum(math.prod(own.shape) for own in self.fields)

    def start(self, model: Model) -> Model:
        is_unbound = isinstance(model.trend, Formula) and model.trend.basis is None
        trend = self.initial.trend if is_unbound else model.trend
        model = (
            eqx.combine(with_trend(model, None), with_trend(self.initial, None))
            if model.unset()
            else model
        )
        return with_free_variances(with_trend(model, trend))

    def check(self, model: Model) -> None:
        texts = [getattr(own.trend, "text", None) for own in (model, self.initial)]
        same = isinstance(model, HasLatentField) and type(model) is type(self.initial)
        if not same or texts[0] != texts[1] or _shape(model) != _shape(self.initial):
            raise InputError(
                "These data were prepared for another model, covariance or trend. Call sp.prepare "
                "again with this model."
            )

    def log_joint(self, model: Any, white: Float[Array, " latent"]) -> Float[Array, ""]:
        total = -white @ white / 2 - len(white) * math.log(math.tau) / 2
        if self.effects:
            effects = coloured_effects(model.trend, white[: self.effects])
            trend = model.trend.anonymous()
            model = with_trend(model, trend.having(None, jnp.append(trend.coefficients, effects)))
        first = self.effects
        for own in self.fields:
            coordinates = white[first : first + math.prod(own.shape)].reshape(own.shape)
            total += own.log_likelihood(model, own.field(model, coordinates)[0])
            first += coordinates.size
        return total

    def loss(self, model: Any) -> Float[Array, ""]:
        if self.effects:
            raise InputError(
                "sp.loss does not serve an LGCP's field and a formula's latent terms together. "
                "Use sp.log_joint, or sp.fit."
            )
        return -sum((_log_marginal(own, model) for own in self.fields), jnp.zeros(()))


def _shape(model: Any) -> tuple[Any, ...]:
    covariance = getattr(model, "covariance", None)
    return (
        (type(covariance), getattr(covariance, "smoothness", None))
        if isinstance(covariance, eqx.Module)
        else ()
    )


class _Field:
    """One pattern's field under one model."""

    def __init__(self, data: LatentField, model: HasLatentField) -> None:
        self.counts = jnp.asarray(data.counts, float)
        self.matrix = jnp.asarray(model.matrix)
        self.mean = -jnp.diag(self.matrix)[:, None, None] / 2
        self.exposure = data.exposure.cells(model.trend)
        self.spectrum = unfolded(data.spectra.power(jnp.asarray(model.width))).astype(float)
        self.torus = data.spectra.torus

    def covariance(self, cells: Cells) -> Cells:
        ny, nx = cells.shape[1:]
        waves = jnp.fft.rfft2(cells, self.torus) * self.spectrum
        return jnp.tensordot(self.matrix, jnp.fft.irfft2(waves, self.torus)[:, :ny, :nx], 1)

    def at(self, residual: Cells) -> tuple[Array, Cells]:
        """The log joint density of the field `mean` + C `residual`; and the expected counts."""
        rise = self.covariance(residual)
        expected = self.exposure * jnp.exp(self.mean + rise)
        return (self.counts * (self.mean + rise) - expected - residual * rise / 2).sum(), expected

    def system(self, expected: Cells) -> tuple[Cells, Callable[[Cells], Cells]]:
        """√W, and the product with B = I + √W C √W."""
        root = jnp.sqrt(jnp.maximum(expected, 1e-30))
        return root, lambda cells: cells + root * self.covariance(root * cells)

    def newton_step(self, gap: Cells, expected: Cells) -> Cells:
        """(I + WC)⁻¹ `gap`."""
        root, times = self.system(expected)
        return gap - root * _solved(times, root * self.covariance(gap))

    def mode(self) -> Cells:
        def advance(state: tuple[Cells, Array, Array]) -> tuple[Cells, Array, Array]:
            residual, _, count = state
            expected = self.at(residual)[1]
            gap = self.counts - expected - residual
            step = self.newton_step(gap, expected)
            lengths = 0.5 ** jnp.arange(_SHORTENINGS)
            heights = jax.lax.map(lambda own: self.at(residual + own * step)[0], lengths)
            gain = (gap * self.covariance(step)).sum()
            length = jnp.where(gain < 0.1, 1, lengths[jnp.nanargmax(heights)])
            return residual + length * step, gain, count + 1

        start = jnp.zeros_like(self.counts), jnp.array(jnp.inf, self.counts.dtype), jnp.array(0)
        goes_on = lambda state: (state[1] > 1e-4) & (state[2] < _MOST_STEPS)  # noqa: E731
        return jax.lax.while_loop(goes_on, advance, start)[0]


def _solved(times: Callable[[Cells], Cells], right: Cells) -> Cells:
    tolerance = max(1e-8, 30 * float(jnp.finfo(right.dtype).eps))
    return jax.scipy.sparse.linalg.cg(times, right, tol=tolerance, maxiter=_MOST_ITERATIONS)[0]


def _log_quadratic(times: Callable[[Cells], Cells], probe: Cells) -> Array:
    """probeᵀ log(B) probe, by Lanczos quadrature."""

    def advance(state: tuple[Cells, Cells, Array], _: None) -> tuple[Any, tuple[Array, Array]]:
        before, current, link = state
        image = times(current) - link * before
        height = (image * current).sum()
        image = image - height * current
        link = jnp.linalg.norm(image.ravel())
        return (current, image / jnp.maximum(link, 1e-20), link), (jnp.maximum(height, 1), link)

    start = 0 * probe, probe / math.sqrt(probe.size), jnp.zeros((), probe.dtype)
    heights, links = jax.lax.scan(advance, start, length=min(_LANCZOS_STEPS, probe.size))[1]
    nodes, vectors = jnp.linalg.eigh(
        jnp.diag(heights) + jnp.diag(links[:-1], 1) + jnp.diag(links[:-1], -1)
    )
    return probe.size * vectors[0] ** 2 @ jnp.log(jnp.maximum(nodes, 1))


def _log_marginal(data: LatentField, model: HasLatentField) -> Float[Array, ""]:
    """Its gradient passes through the mode. Both rest on fixed probes of the log determinant."""
    field = _Field(data, model)
    held = _Field(
        *jax.tree.map(lambda a: jax.lax.stop_gradient(a) if eqx.is_array(a) else a, (data, model))
    )
    residual = held.mode()
    at_mode = held.at(residual)[1]
    # The gap is zero at the mode, so this step moves nothing and carries the mode's derivative.
    residual += held.newton_step(field.counts - field.at(residual)[1] - residual, at_mode)
    height, expected = field.at(residual)
    held_times = held.system(at_mode)[1]
    times = field.system(expected)[1]

    def log_determinant(probe: Cells) -> Array:
        slope = (_solved(held_times, probe) * times(probe)).sum()
        return _log_quadratic(held_times, probe) + slope - jax.lax.stop_gradient(slope)

    probes = jnp.asarray(probes_for(residual.shape), residual.dtype)
    return (
        data.exposure.at_points(model.trend)
        + height
        - jax.lax.map(log_determinant, probes).mean() / 2
    )
