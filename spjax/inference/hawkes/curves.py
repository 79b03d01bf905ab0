"""A kernel's density or mass as a function of its working parameters, for compiled code."""

import itertools
from typing import Literal, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTreeDef

from spjax._jax.arrays import namespace, record
from spjax.inference.engine.taylor import Taylor
from spjax.models.contracts import is_users
from spjax.models.layout import Layout
from spjax.models.time.kernels import Kernel

Quantity = Literal["density", "within"]

# About eps^(1/4), where a second difference's rounding and truncation errors balance.
_STEP = 2e-4


class Curve(Protocol):
    """One `Quantity` of a kernel, at some distances or lags."""

    @property
    def size(self) -> int:
        """The number of the kernel's parameters."""
        ...

    def __call__(
        self, parameters: Float[Array, " size"], at: Float[ArrayLike, "*n"]
    ) -> Float[Array, "*n"]: ...


def _beside_zero(at: Float[np.ndarray | Array, "*n"], scale: Float[ArrayLike, ""]) -> Array:
    """A profile such as exp(-√z) has no slope at z = 0, so it is read just beside that."""
    xp = namespace(at)
    return xp.maximum(at, xp.finfo(at.dtype).eps ** 2 * scale)


@record
class KernelCurve:
    """The kernel itself. Its values and its cutoff are data, so one compilation serves a family."""

    arrays: list[ArrayLike | None]
    cutoff: float | None
    others: tuple[object, ...] = eqx.field(static=True)
    structure: PyTreeDef = eqx.field(static=True)  # pyright: ignore[reportInvalidTypeForm]
    quantity: Quantity = eqx.field(static=True)
    size: int = eqx.field(static=True)

    @classmethod
    def of(cls, kernel: Kernel, quantity: Quantity) -> "KernelCurve":
        leaves, structure = jax.tree.flatten(kernel.with_static(cutoff=None))
        arrays, others = eqx.partition(leaves, eqx.is_array)
        cutoff = None if kernel.cutoff is None else float(kernel.cutoff)
        return cls(arrays, cutoff, tuple(others), structure, quantity, Layout(kernel).size)

    def __call__(
        self, parameters: Float[Array, " size"], at: Float[ArrayLike, "*n"]
    ) -> Float[Array, "*n"]:
        leaves = eqx.combine(self.arrays, list(self.others))
        kernel = Layout(jax.tree.unflatten(self.structure, leaves)).model(parameters, smooth=True)
        kernel = kernel.with_static(cutoff=self.cutoff)
        at = _beside_zero(jnp.asarray(at), jax.lax.stop_gradient(kernel.scale))
        return getattr(kernel, self.quantity)(at)


@record
class QuadraticCurve:
    """For a user's kernel that JAX cannot trace, as one written with NumPy or SciPy.

    The host reads it near one value of its parameters, at one chunk's distances or lags. This is
    the quadratic through those readings, so it serves that value and that chunk alone.
    """

    polynomial: Taylor

    @classmethod
    def of(
        cls, kernel: Kernel, quantity: Quantity, at: Float[np.ndarray, "*n"]
    ) -> "QuadraticCurve":
        layout = Layout(kernel)
        centre = layout.vector()
        steps = _STEP * np.eye(layout.size)
        # A mass is a quadrature of the profile, so a chunk's padding is worth sparing.
        distinct, inverse = (
            np.unique(at, return_inverse=True) if quantity == "within" else (at, ...)
        )

        def read(step: Float[np.ndarray, " size"]) -> Float[np.ndarray, "*n"]:
            nearby = layout.model(centre + step, smooth=True)
            return np.asarray(getattr(nearby, quantity)(_beside_zero(distinct, kernel.scale)))[
                inverse
            ].reshape(at.shape)

        value = read(np.zeros(layout.size))
        gradient = np.zeros((layout.size, *at.shape))
        hessian = np.zeros((layout.size, *gradient.shape))
        for a, step in enumerate(steps):
            above, below = read(step), read(-step)
            gradient[a] = (above - below) / (2 * _STEP)
            hessian[a, a] = (above + below - 2 * value) / _STEP**2
        for a, b in itertools.combinations(range(layout.size), 2):
            step = steps[a] + steps[b]
            along_both = (read(step) + read(-step) - 2 * value) / _STEP**2
            hessian[a, b] = hessian[b, a] = (along_both - hessian[a, a] - hessian[b, b]) / 2
        return cls(Taylor(centre, np.stack([value, *gradient, *hessian.reshape(-1, *at.shape)])))

    @property
    def size(self) -> int:
        return jnp.size(self.polynomial.centre)

    def __call__(
        self, parameters: Float[Array, " size"], at: Float[ArrayLike, "*n"]
    ) -> Float[Array, "*n"]:
        return self.polynomial(parameters)


def is_traceable(kernel: Kernel) -> bool:
    """Whether JAX can differentiate it. The host has already run it, so no fault is hidden."""
    if not is_users(kernel):
        return True
    at = np.ones((2, 2))

    def both(curves: list[KernelCurve], parameters: Array) -> list[Array]:
        return [jax.jacfwd(curve)(parameters, at) for curve in curves]

    curves = [KernelCurve.of(kernel, "density"), KernelCurve.of(kernel, "within")]
    try:
        jax.eval_shape(both, curves, Layout(kernel).vector())
    except Exception:  # NumPy, SciPy and JAX each refuse a tracer with errors of their own
        return False
    return True
