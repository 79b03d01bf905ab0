"""The determinantal process with a stationary correlation (Lavancier, Møller & Rubak 2015)."""

import math
from typing import Any, Self

import equinox as eqx
import numpy as np
from numpy.typing import ArrayLike

from spjax._jax.arrays import is_traced, namespace
from spjax._jax.compat import float64
from spjax.errors import InputError
from spjax.models.base import Model
from spjax.models.capabilities import HasDeterminantalKernel
from spjax.models.contracts import is_users
from spjax.models.cox.covariances import Covariance, Gaussian
from spjax.models.parameters import Parameter, declarations, positive


def _as_kernel(covariance: Covariance | Model) -> Covariance:
    """The covariance with no variance, which is then no parameter of the model."""
    if not isinstance(covariance, Covariance):
        raise InputError(
            'Determinantal takes a trend and a kernel, as in sp.Determinantal("1", sp.Gaussian()); '
            f"got {covariance!r}. The kernels are sp.Gaussian, sp.Matern, sp.Exponential and "
            "sp.CauchyCovariance."
        )
    variance = covariance.variance
    if variance is not None and (is_traced(variance) or variance != 1):
        raise InputError(
            "A determinantal kernel has no variance of its own: its height is the intensity, "
            "which the trend sets. Leave variance out, and give the scale by name, as in "
            "sp.Gaussian(scale=0.05)."
        )
    if is_users(covariance):
        _check_users(covariance)
    return covariance.with_static(variance=None)


def _check_users(kernel: Covariance) -> None:
    """Refuse a user's kernel that would give a wrong bound for existence."""
    title = type(kernel).__name__
    for name, declared in declarations(type(kernel)).items():
        if name not in ("variance", "scale"):
            kind = "estimated" if "constraint" in declared else "irregular"
            raise InputError(
                f"A determinantal kernel has one parameter, its scale, and {title} has the {kind} "
                f"{name} too. Make that a static field."
            )
    with float64():
        density = np.asarray(kernel.spectral_density(np.r_[0, np.geomspace(1e-3, 1e3, 200)]))
    if not (density.min() >= 0 and np.diff(density).max() <= 1e-9 * density[0]):
        raise InputError(f"{title}.spectral_density must not be negative, nor rise anywhere.")
    if is_traced(kernel):
        return
    # By Parseval's identity, the two functions' squares have the same integral.
    frequency = np.geomspace(1e-4, 1e4, 2001)
    with float64():
        squares = np.asarray(kernel.spectral_density(frequency)) ** 2
        wanted = float(kernel.squared_within(np.array(kernel.range_at(1e-3))))
    integral = math.tau * np.sum(squares * frequency**2) * math.log(frequency[1] / frequency[0])
    if not abs(integral / wanted - 1) < 0.01:
        raise InputError(
            f"{title}.spectral_density is not the Fourier transform of its correlation: their "
            f"squares integrate to {integral:.4g} and {wanted:.4g}. Its frequency is in cycles, "
            "not radians, per unit of scale."
        )


class Determinantal(HasDeterminantalKernel):
    """A determinantal process: points that repel softly, with moments in closed form.

    The trend is the log of the intensity itself, and g(r) = 1 - R(r / scale)², where R is the
    kernel's correlation (Lavancier, Møller & Rubak 2015). The process exists only up to
    `greatest_scale`, which falls as the intensity rises. A fit keeps to that bound, and a
    simulation refuses a model beyond it. For points more regular than that, use `sp.Gibbs`.

    If the trend uses `marks`, the types are labels on one process: all points repel alike.

    Args:
        trend: The log of the intensity: a formula such as `"elev + x"`, a `Formula` with
            coefficients, or a module of one site. A number is a constant intensity, not its log.
        covariance: The kernel: `Gaussian` (the default), `Matern`, `Exponential`,
            `CauchyCovariance`, or your own `Covariance` with a `spectral_density`. A fit estimates
            its `scale`. Leave its variance out.
        reference: Leave it out. Only Poisson and Gibbs models take a distribution of marks.

    Example:
        >>> model = sp.Determinantal(2.0, sp.Gaussian(scale=0.3))
        >>> print(model.pair_correlation(np.array([0, 0.15, 1])).round(2))
        [0.   0.39 1.  ]
        >>> regular = sp.simulate(key, model, window)
        >>> list(sp.fit(sp.Determinantal("1", sp.Gaussian()), regular).params)
        ['Intercept', 'scale']
    """

    covariance: Covariance = eqx.field(converter=_as_kernel, default=Gaussian())

    @property
    def title(self) -> str:
        return f"Determinantal process ({type(self.covariance).__name__})"

    @property
    def kernel(self) -> Covariance:
        return self.covariance

    def unset(self) -> list[str]:
        return [name for name in super().unset() if name != "variance"]

    def matching(self, width: ArrayLike, excess: Any) -> Self:
        scale = Parameter.given(namespace(width).asarray(width, float), positive)
        return self.with_static(covariance=self.covariance.with_static(scale=scale))
