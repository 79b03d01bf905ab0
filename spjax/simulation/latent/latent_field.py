"""An LGCP's field, given its points (Møller & Waagepetersen 2001, §6.2.3).

The field is constant on the cells of a lattice, and is white noise filtered on a larger
torus. The noise is held by frequency. Where the data outweigh the prior at a frequency, its
coordinate is rescaled, so that it has about unit variance and follows the field itself
(*centred*); elsewhere it stays the noise (*whitened*).
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from spjax._jax.arrays import AnyArray, namespace
from spjax.errors import InputError, check_count
from spjax.geometry.covariates import Sites
from spjax.geometry.predictors import Predictors
from spjax.geometry.window import Window
from spjax.models.capabilities import HasLatentField
from spjax.models.cox.covariances import Covariance
from spjax.numerics.axis import Axis
from spjax.numerics.fft import host_fft
from spjax.simulation.latent.exposure import Exposure

MAX_CELLS = 1 << 20
_KNOT_STEP = 0.25
_CELLS_IN_SCALE = 4
_FEWEST = 24**2
_MOST = 200 * 100
_MARGINS = 0.25, 0.5, 1, 2, 3  # the last costs sixteen times the transforms of a doubled lattice
_CLIPPED_SHARE = 0.01  # of the variogram at one cell, which moves a log likelihood by about 0.1


def check_grid(
    grid: object, max_cells: int = MAX_CELLS, *, is_option: bool = False
) -> tuple[int, int] | None:
    """`is_option` says whether the caller's user can raise `max_cells`."""
    if grid is None:
        return None
    sides = tuple(grid) if isinstance(grid, list | tuple) else (grid, grid)
    if len(sides) != 2:
        raise InputError(f"grid must be a number or (nx, ny); got {grid}.")
    nx, ny = (check_count("grid", n, least=2) for n in sides)
    if nx * ny > check_count("max_cells", max_cells):
        raise InputError(
            f"A grid of {nx:,} × {ny:,} cells is past the limit of {max_cells:,}. Use a smaller "
            f"grid={', or raise max_cells=' * is_option}; a cell takes about 3 kB."
        )
    return nx, ny


def lattice_over(region: Window, scale: float, grid: Any) -> tuple[Axis, Axis]:
    """The user's grid; or cells a quarter of `scale` wide, from 24² up to 200 × 100 of them."""
    if grid is None:
        frame = float(np.prod(region.sides))
        cells = np.clip(frame * (_CELLS_IN_SCALE / scale) ** 2, _FEWEST, _MOST)
        grid = 4 * np.maximum(np.round(region.sides / math.sqrt(frame / cells) / 4), 1).astype(int)
    x, y = (Axis.regular(*ends) for ends in zip(region.lower, region.upper, grid, strict=True))
    return x, y


def _half_torus(axis: Axis, scale: float) -> int:
    """Twelve scales beyond the lattice; or twice the lattice, and more for a long scale."""
    cells = len(axis)
    scale = scale / axis.step
    whole = max(cells, min(3 * scale, 2 * cells), 8)
    return host_fft().next_fast_len(math.ceil(min(cells / 2 + 6 * max(scale, 2), whole)), True)


class _Embedding(NamedTuple):
    """A lattice's correlation on a torus, given by a quarter of it.

    Attributes:
        lags: the distance at which the correlation is read, for each separation on the torus.
        gaps: the shortest ways round the torus between two cells that are not the way across.
    """

    lags: Float[np.ndarray, "rows columns"]
    gaps: Float[np.ndarray, " axes"]

    @classmethod
    def plain(cls, x: Axis, y: Axis, scale: float) -> "_Embedding":
        halves = [(axis, _half_torus(axis, scale)) for axis in (y, x)]
        up, across = (axis.step * np.arange(half + 1) for axis, half in halves)
        gaps = [(2 * n - len(axis) + 1) * axis.step for axis, n in halves if n < len(axis) - 1]
        return cls(np.hypot(up[:, None], across), np.array(gaps))

    @classmethod
    def levelled(cls, x: Axis, y: Axis, margin: float) -> "_Embedding":
        """For a long scale. `margin` is the room beyond the lattice, in its longer sides.

        A correlation that is still falling half way round the torus has a kink there, which gives
        negative eigenvalues. No two cells are so far apart, so the lags are free to level off.
        """
        room = margin * max(len(axis) * axis.step for axis in (x, y))
        lags = []
        for axis in y, x:
            last = len(axis) - 1
            half = host_fft().next_fast_len(len(axis) + math.ceil(room / axis.step), True)
            cells = np.arange(half + 1)
            beyond = np.maximum(cells - last, 0)
            lags.append(axis.step * (cells - beyond**3 / (3 * (half - last) ** 2)))
        return cls(np.hypot(lags[0][:, None], lags[1]), np.zeros(0))

    def spectrum(self, covariance: Covariance, scale: float) -> tuple[np.ndarray, float]:
        """The eigenvalues; and the error in a correlation if the negative ones are set to zero."""
        spectrum = np.asarray(host_fft().dctn(covariance.correlation(self.lags / scale), 1))
        copies = np.outer(*(np.r_[1, np.full(n - 2, 2), 1] for n in self.lags.shape))
        clipped = np.average(np.maximum(-spectrum, 0), weights=copies)
        return spectrum, float(clipped + covariance.correlation(self.gaps / scale).max(initial=0))


def tolerable_clipping(covariance: Covariance, scale: float, cell: float) -> float:
    """The data see a long field through the differences of near cells, so these set the bar."""
    return _CLIPPED_SHARE * float(1 - covariance.correlation(np.array(cell / scale)))


class Spectra(eqx.Module):
    """The roots of a correlation's eigenvalues on the torus, tabulated against its log scale.

    Attributes:
        roots: a quarter of the frequencies, which give the rest by symmetry.
        clipped: at each knot, the variance that setting negative eigenvalues to zero adds, plus
            any correlation that wraps round the torus.
    """

    roots: Float[Any, "knots rows columns"]
    clipped: Float[Any, " knots"]
    first: Float[Any, ""]

    @classmethod
    def of(cls, model: HasLatentField, x: Axis, y: Axis, longest: float | None = None) -> "Spectra":
        """On a torus that suits the model's scale; or a larger one, if `longest` needs that."""
        covariance = model.fields[0]
        embedding = _Embedding.plain(x, y, float(model.width))
        for margin in _MARGINS if longest else ():
            assert longest is not None
            allowed = tolerable_clipping(covariance, longest, max(x.step, y.step))
            larger = _Embedding.levelled(x, y, margin)
            if embedding.spectrum(covariance, longest)[1] < allowed or larger.lags.size > MAX_CELLS:
                break
            embedding = larger
        first = math.log(min(x.step, y.step) / 12)
        knots = math.ceil((math.log(4 * embedding.lags.max()) - first) / _KNOT_STEP)
        roots = np.empty((knots, *embedding.lags.shape), np.float32)
        clipped = np.empty(knots)
        for k, scale in enumerate(np.exp(first + _KNOT_STEP * np.arange(knots))):
            spectrum, clipped[k] = embedding.spectrum(covariance, scale)
            roots[k] = np.sqrt(np.maximum(spectrum, 0))
        return cls(roots, clipped, np.asarray(first))

    @property
    def torus(self) -> tuple[int, int]:
        return 2 * self.roots.shape[1] - 2, 2 * self.roots.shape[2] - 2

    def position(self, scale: Float[AnyArray, ""] | float) -> Any:
        xp = namespace(scale, self.roots)
        return xp.clip((xp.log(scale) - self.first) / _KNOT_STEP, 1, len(self.roots) - 2.001)

    def power(self, scale: Float[Array, ""] | float) -> Float[Any, "rows columns"]:
        """The eigenvalues."""
        return self.at(scale) ** 2

    def clipping(self, scale: float) -> float:
        return float(np.interp(self.position(scale), np.arange(len(self.clipped)), self.clipped))

    def at(self, scale: Float[AnyArray, ""] | float) -> Float[Any, "rows columns"]:
        """By Catmull–Rom interpolation. Beyond the knots the scale has no further effect."""
        position = self.position(scale)
        xp = namespace(position)
        knot = xp.floor(position).astype(np.int32)
        u = position % 1
        weights = (
            -u * (1 - u) ** 2,
            2 + u**2 * (3 * u - 5),
            u * (1 + u * (4 - 3 * u)),
            u**2 * (u - 1),
        )
        if xp is np:
            return np.tensordot(np.array(weights) / 2, self.roots[knot - 1 : knot + 3], 1)
        near = jax.lax.dynamic_slice_in_dim(self.roots, knot - 1, 4)
        return ((jnp.stack(weights) / 2).astype(near.dtype) @ near.reshape(4, -1)).reshape(
            near.shape[1:]
        )


def cell_counts(
    axes: tuple[Axis, Axis], sites: Sites, code: np.ndarray, types: int
) -> Float[np.ndarray, "types ny nx"]:
    x, y = axes
    xy = sites.xy + sites.origin
    counts = np.zeros((types, len(y), len(x)))
    np.add.at(counts, (code.astype(int), y.locate(xy[:, 1]), x.locate(xy[:, 0])), 1)
    return counts


def unfolded(quarter: Float[AnyArray, "..."]) -> Float[AnyArray, "..."]:
    """From a quarter of the frequencies to the half that a real transform holds."""
    return namespace(quarter).concatenate([quarter, quarter[..., -2:0:-1, :]], axis=-2)


class LatentField(eqx.Module):
    """The joint density of an LGCP's points and of the coordinates of its field.

    The transforms run in float32, which changes the density by about a millionth.
    `strength` multiplies the field, and leads from a Poisson process at 0 to the model at 1.

    Attributes:
        crowding: for each type, the data's weight on a cell. Zero gives plain whitening.
        ceiling: the most that a cell's expected count adds to a gradient, or None.
    """

    counts: Float[Any, "types ny nx"]
    exposure: Exposure
    spectra: Spectra
    crowding: Float[Any, " types"]
    ceiling: Float[Any, ""] | None = None

    @classmethod
    def of(
        cls,
        model: HasLatentField,
        predictors: Predictors,
        axes: tuple[Axis, Axis],
        sites: Sites,
        code: np.ndarray,
    ) -> "LatentField":
        x, y = axes
        model.check_one_scale(
            "A chain on the field", "Share the scale; or fit by a two-step method, with no given."
        )
        if predictors.types and not model.named_types:
            raise InputError(
                "A chain on the field needs one for each type. Use sp.MultivariateLGCP, or fit by "
                "sp.MinimumContrast."
            )
        exposure = Exposure.of(model.trend, predictors, axes, sites, code)
        spectra = Spectra.of(model, x, y)
        counts = cell_counts(axes, sites, code, exposure.types)
        return cls(counts, exposure, spectra, np.zeros(len(counts))).on_torus(spectra)

    def on_torus(self, spectra: Spectra) -> "LatentField":
        # Only part of the torus has data. On the rain forest, half the mean count mixes best.
        share = min(1.5 * self.counts[0].size / math.prod(spectra.torus), 0.5)
        return replace(self, spectra=spectra, crowding=self.counts.mean(axis=(1, 2)) * share)

    def narrowed(self) -> "LatentField":
        """For chains, whose time goes on the trend's tiles as much as on the transforms."""
        return replace(self, exposure=self.exposure.narrowed())

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the coordinates: types; real and imaginary parts; and the frequencies."""
        rows, columns = self.spectra.torus
        return len(self.counts), 2, rows, columns // 2

    def _filter(
        self, model: HasLatentField, strength: Float[Array, ""] | float
    ) -> tuple[Array, Array, Array, Array]:
        """The mixing matrix; what turns coordinates into noise and into field; the Jacobian."""
        matrix = strength**2 * model.matrix
        root = self.spectra.at(jnp.asarray(model.width))
        mixing = jnp.sqrt(matrix) if len(matrix) == 1 else jnp.linalg.cholesky(matrix)
        weight = (self.crowding @ mixing**2).astype(root.dtype)[:, None, None]
        log_shrink = -jnp.log1p(weight * root**2) / 2
        rows, columns = (np.r_[1.0, np.full(n - 2, 2), 1] for n in root.shape)
        shrink = jnp.exp(log_shrink)
        return mixing, shrink, shrink * root, (log_shrink.astype(float) @ columns @ rows).sum()

    @staticmethod
    def _packed(quarter: Array) -> Array:
        """Values for each coordinate. Column 0 holds the two columns that have no phase."""
        half = unfolded(quarter)
        other = jnp.concatenate([half[..., -1:], half[..., 1:-1]], axis=-1)
        return jnp.stack([half[..., :-1], other], axis=1)

    def _transform(self, packed: Array) -> Float[Array, "types ny nx"]:
        """An orthogonal map from the coordinates to the torus, cut down to the lattice."""
        rows, columns = self.spectra.torus
        ny, nx = self.counts.shape[1:]
        ends = packed[..., 0]
        mirror = jnp.roll(ends[..., ::-1], 1, axis=-1)
        ends = jax.lax.complex(ends + mirror, ends - mirror)[..., None] / math.sqrt(2)
        inner = jax.lax.complex(packed[:, 0, :, 1:], packed[:, 1, :, 1:])
        half = jnp.concatenate([ends[:, 0], inner, ends[:, 1]], axis=-1)
        lines = jnp.fft.ifft(half, axis=1)[:, :ny]
        return jnp.fft.irfft(lines, columns)[..., :nx] * math.sqrt(rows * columns / 2)

    def field(
        self, model: HasLatentField, coordinates: Array, strength: Float[Array, ""] | float = 1.0
    ) -> tuple[Float[Array, "types ny nx"], Float[Array, ""]]:
        """The log of the random factor of the intensity, and the coordinates' log prior."""
        mixing, shrink, gain, jacobian = self._filter(model, strength)
        narrow = coordinates.astype(gain.dtype)
        fields = self._transform(narrow * self._packed(gain)).astype(float)
        field = sum(mixing[:, k, None, None] * fields[k] for k in range(len(fields)))
        noise = (narrow * self._packed(shrink)).astype(float).ravel()
        return field - (mixing**2).sum(axis=1)[:, None, None] / 2, jacobian - noise @ noise / 2

    def log_likelihood(self, model: HasLatentField, field: Array) -> Float[Array, ""]:
        expected = self.exposure.cells(model.trend) * jnp.exp(
            field.astype(self.exposure.area.dtype)
        )
        if self.ceiling is not None:  # the same value, with a truncated gradient
            excess = jax.lax.stop_gradient(jnp.minimum(self.ceiling / (expected + 1e-30), 1))
            expected = excess * expected + jax.lax.stop_gradient((1 - excess) * expected)
        return self.exposure.at_points(model.trend) + (self.counts * field - expected).sum()

    def anchor(
        self,
        model_at: Callable[[Array], Any],
        residual: Array,
        slopes: Array,
        strength: Float[Array, ""] | float = 1.0,
    ) -> tuple[Float[Array, " coordinates"], Float[Array, "p coordinates"]]:
        """The mode's coordinates, and their slopes in a step that `model_at` takes.

        At the mode the field is its covariance times `residual`, whose own `slopes` are given.
        """

        def at(step: Array) -> tuple[Array, Array]:
            model = model_at(step)
            pulled = residual + jnp.tensordot(step, slopes, 1)
            shrink = self._packed(self._filter(model, strength)[1])
            pull = jax.grad(lambda z: (self.field(model, z, strength)[0] * pulled).sum())
            return ((pull(jnp.zeros(self.shape)) / shrink**2).ravel(),) * 2

        shifts, mode = jax.jacfwd(at, has_aux=True)(jnp.zeros(len(slopes)))
        return mode, shifts.T

    def prior_precision(self, model: HasLatentField) -> Float[Array, " coordinates"]:
        return self._packed(self._filter(model, 1.0)[1]).ravel().astype(float) ** 2
