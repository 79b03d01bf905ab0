"""What every interaction has, and the fast path of a log-linear one."""

import abc
import math
from typing import Any, ClassVar, Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from spjax.errors import InputError, unknown_name
from spjax.geometry.pattern_summary import PatternSummary
from spjax.geometry.window import Window
from spjax.models.contracts import check_interaction, keeps_its_bound
from spjax.models.gibbs.interactions.neighbourhood import Neighbourhood
from spjax.models.gibbs.validity.potential import Term, Unknown
from spjax.models.gibbs.validity.verdict import Validity, judge
from spjax.models.parameters import Parameter, Parametrised, PriorEntry, declarations
from spjax.models.priors import Beta, LogNormal, Prior, Uniform
from spjax.numerics.elementary import times

Range = tuple[Float[Array, ""], Float[Array, ""]]


class Interaction(Parametrised):
    """The base of interactions: how the points near a site change its conditional intensity.

    A subclass declares its fields with `sp.parameter` and `sp.irregular`, and gives `reach` and
    `log_conditional`. In `sp.Gibbs` it then gets simulation, fits, profiles and posteriors, and it
    may be part of a `Hybrid`. Give `log_bound` too, or fits and simulations warn that the process
    may not exist. `PairInteraction` and `LogLinearInteraction` are quicker where they apply.

    Example:
        >>> class Shaded(sp.Interaction):  # a Strauss interaction, written out
        ...     r: float = sp.irregular()
        ...     gamma: float = sp.parameter("unit interval", start=0.5)
        ...
        ...     @property
        ...     def reach(self):
        ...         return self.r
        ...
        ...     def log_conditional(self, near):
        ...         return jax.scipy.special.xlogy(1.0 * near.present.sum(), self.gamma)
        ...
        ...     def log_bound(self):
        ...         return 0.0
        >>> sp.Gibbs("1", Shaded(r=0.5)).interaction
        Shaded(r=0.5)
    """

    # Whether it is defined in the plane alone, and whether it reads `Neighbourhood.walls`.
    planar: ClassVar[bool] = False
    needs_walls: ClassVar[bool] = False
    sums_pairs: ClassVar[bool] = False
    # The default quadrature's nodes for each point. An interaction with no jumps needs few.
    nodes_a_point: ClassVar[int] = 32

    @property
    @abc.abstractmethod
    def reach(self) -> Float[Any, ""]:
        """The distance beyond which a point has no effect on the conditional intensity."""

    @abc.abstractmethod
    def log_conditional(self, near: Neighbourhood) -> Float[Array, ""]:
        """The interaction's part of the log conditional intensity at one site, written in JAX.

        It must be the change in some log density when a point is added there. That is not checked.

        Args:
            near: The other points within reach.

        Returns:
            One number, which is -inf where a point is forbidden.
        """

    @property
    def title(self) -> str:
        return type(self).__name__

    @property
    def parts(self) -> tuple["Interaction", ...]:
        """The simple interactions whose product this is."""
        return (self,)

    def with_parts(self, parts: tuple["Interaction", ...]) -> "Interaction":
        return parts[0]

    @property
    def is_pairwise(self) -> bool:
        return all(part.sums_pairs for part in self.parts)

    @property
    def border(self) -> float:
        """How much of the window's edge the border correction sets aside."""
        return float(self.reach)

    @property
    def reads(self) -> Literal["types", "numbers"] | None:
        """The kind of marks that it depends on. A subclass that reads `near.mark` or `near.marks`
        sets it to "types", for their codes, or to "numbers"."""
        return None

    @property
    def named_types(self) -> tuple[str, ...]:
        return ()

    @property
    def hierarchy(self) -> tuple[str, ...]:
        """The types in the order that they are placed, if they are placed one after another."""
        return ()

    def completed(self, observed: PatternSummary) -> Self:
        """A copy in which each irregular parameter that was left out is set from the data."""
        return self

    @property
    def irregular_fields(self) -> dict[str, Any]:
        fields = declarations(type(self)).items()
        return {name: getattr(self, name) for name, declared in fields if "irregular" in declared}

    @property
    def irregular(self) -> dict[str, float]:
        """Each irregular parameter that has a value, by name."""
        return {
            label: float(entry)
            for name, value in self.irregular_fields.items()
            if value is not None
            for label, entry in zip(self.labels_of(name), np.ravel(value), strict=False)
        }

    @property
    def open_hard_cores(self) -> tuple[str, ...]:
        """The names of the hard cores that are to be estimated."""
        return ()

    def with_irregular(self, values: dict[str, float]) -> Self:
        """A copy with irregular parameters changed. A name is a field's, or one of its entries'."""
        fields = self.irregular_fields
        changes = {}
        entries = {
            label: (name, k)
            for name, value in fields.items()
            if np.ndim(value)
            for k, label in enumerate(self.labels_of(name))
        }
        for label, value in values.items():
            if label in fields:
                changes[label] = value
            elif label in entries:
                name, k = entries[label]
                changes[name] = np.full(len(fields[name]), changes.get(name, fields[name]))
                changes[name][k] = value
            else:
                raise unknown_name("irregular parameter", label, [*fields, *entries])
        return self.replace(**changes)

    def recalled(self, fields: list[dict[str, Any]], types: tuple[str, ...] | None) -> Self:
        """A copy in which each part's irregular fields that were left out come from `fields`."""
        absent = [name for name, value in self.irregular_fields.items() if value is None]
        recalled = {name: fields[0][name] for name in absent if name in fields[0]}
        return self.replace(**recalled) if recalled else self

    def to_simulate(self, types: tuple[str, ...] | None, reference: Any) -> Self:
        """A copy with what it leaves to the marks filled in, where there are no data."""
        return self

    def check_window(self, window: Window) -> None:
        for part in self.parts:
            check_interaction(part, window.dimension)
            if part.planar and window.dimension != 2:
                raise InputError(f"{part.title} is defined in the plane. Use a pair interaction.")
            if part.needs_walls and not window.is_rectangle:
                raise InputError(
                    f"{part.title} needs a rectangular window. Crop the pattern to one."
                )

    def coded(self, types: tuple[str, ...]) -> Self:
        """A copy that reads a type's code as its place in `types`."""
        return self

    def hard_core_between(self, mark: np.ndarray, other: np.ndarray) -> Any:
        """The distance within which two such points cannot lie, or zero."""
        return 0.0

    def log_bound(self) -> float:
        """The most that `log_conditional` can be.

        A finite bound makes the model locally stable. That proves that the process exists, and
        `Perfect` and `ContinuousTime` need it.

        Returns:
            The bound, or infinity if none is known.
        """
        return math.inf

    def log_bound_in(self, dimension: int) -> float:
        """`log_bound`, or a lower one that rests on how many neighbours there is room for."""
        return self.log_bound_apart(self.least_spacing, dimension)

    @property
    def least_spacing(self) -> float:
        """A distance within which no two points lie, whatever their marks; or zero."""
        return 0.0

    def log_bound_apart(self, spacing: float, dimension: int) -> float:
        """`log_bound`, where all the points and the site are more than `spacing` apart."""
        return self.log_bound()

    def log_conditional_range(self, near: Neighbourhood, certain: Bool[Array, " k"]) -> Range:
        """Bounds on `log_conditional` when only the `certain` neighbours are sure to be there.

        These hold where more neighbours always lower it, or always raise it.
        """
        fewest = self.log_conditional(near.only(certain))
        most = self.log_conditional(near)
        return jnp.minimum(fewest, most), jnp.maximum(fewest, most)

    def quick_range(self, near: Neighbourhood) -> Range | None:
        """Bounds on `log_conditional` that cost far less than it does, if any are known."""
        return None

    def log_conditional_against(self, near: Neighbourhood, level: Array) -> Float[Array, ""]:
        """A number on the same side of `level` as `log_conditional`, which settles a proposal."""
        return self.log_conditional(near)

    def energy(self, types: tuple[str, ...], least_mark: float | None) -> Term:
        """What is known of minus its log density, from which its validity is decided.

        Args:
            types: the order of any table by pair of types.
            least_mark: the smallest numeric mark, if that is known.
        """
        return Unknown(stable=math.isfinite(self.log_bound()))

    def validity(self, dimension: int, least_mark: float | None = None, **options: Any) -> Validity:
        """Whether a point process has this interaction. The options are those of `judge`."""
        types = self.named_types
        terms = [
            part.energy(types, least_mark)
            if keeps_its_bound(part, dimension)
            else Unknown(stable=False)
            for part in self.parts
        ]
        verdict = judge(terms, types, dimension, **options)
        if verdict.doubt and len(terms) > 1:  # a sum of stable energies is stable
            alone = (judge([term], types, dimension, **options) for term in terms)
            return Validity() if all(part.is_valid for part in alone) else verdict
        return verdict

    def default_prior(self, entry: PriorEntry) -> tuple[str, Prior]:
        if not entry.constraint.logarithmic:
            return super().default_prior(entry)
        reach = float(self.reach)
        if math.isfinite(entry.constraint.upper) and entry.lengths:  # a factor for a unit of area
            return entry.stem, Beta((reach / 4) ** -entry.lengths, 1)
        if entry.cannot_attract:
            return entry.label, Uniform(0, 1)
        return entry.stem, LogNormal(entry.lengths * math.log(reach / 5) + 0.0, 1.5)

    def radii_by_type(self) -> dict[str, set[float]] | None:
        """If it reads types by rings alone: for each type of neighbour, where its factor steps."""
        return None

    def defect(self, dimension: int) -> str:
        """Why no point process has this interaction, or "" if no reason is known."""
        return self.validity(dimension, thorough=False).defect

    def for_loops(self, crowd: int) -> "Interaction":
        """The same interaction, ready for a chain's loop, where it meets many far-off points.

        Args:
            crowd: the most points that are expected within reach of one site.
        """
        return Packed(unwrapped(self), crowd)


def unwrapped(tree: PyTree) -> PyTree:
    """`tree` with each parameter's value worked out."""
    return jax.tree.map(
        lambda node: node.value if isinstance(node, Parameter) else node,
        tree,
        is_leaf=lambda node: isinstance(node, Parameter),
    )


class Packed(Interaction):
    """An interaction shown only the points within its reach. With too many, it gives NaN."""

    inner: Interaction
    crowd: int = eqx.field(static=True)

    @property
    def reach(self) -> Float[Any, ""]:
        return self.inner.reach

    def log_conditional(self, near: Neighbourhood) -> Float[Array, ""]:
        return self._packed(near, None)

    def log_conditional_against(self, near: Neighbourhood, level: Array) -> Float[Array, ""]:
        return self._packed(near, level)

    def _packed(self, near: Neighbourhood, level: Array | None) -> Float[Array, ""]:
        packed, _, fitted = near.closest(self.reach, self.crowd)
        # The cost grows as a power of the slots, and most sites fill few of them.
        rooms = sorted({-(-self.crowd // 4), -(-self.crowd // 2), self.crowd})
        branches: list[Any] = [
            lambda near, k=k: self.inner.log_conditional(near.first(k)) for k in rooms
        ]
        size = (packed.present.sum() > np.array(rooms[:-1])).sum()
        bounds = None if level is None else self.inner.quick_range(packed)
        if level is not None and bounds is not None:
            low, high = bounds
            size = jnp.where((low > level) | (high < level), len(branches), size)
            branches.append(lambda near: jnp.where(low > level, low, high))
        # As a factor, the NaN reaches the gradient too, where a choice would leave a zero.
        return jax.lax.switch(size, branches, packed) * jnp.where(fitted, 1, jnp.nan)

    def log_conditional_range(self, near: Neighbourhood, certain: Bool[Array, " k"]) -> Range:
        packed, index, fitted = near.closest(self.reach, self.crowd)
        certain = packed.present & jnp.take(certain, index, mode="clip")
        low, high = self.inner.log_conditional_range(packed, certain)
        return low, jnp.where(fitted, high, jnp.nan)


class LogLinearInteraction(Interaction):
    """The base of interactions whose log factor is a sum of statistics times coefficients.

    A subclass gives `reach`, `statistics` and `coefficients`, and `log_bound` if it has one. It
    gets all that an `Interaction` does, and a fit finds the statistics once, not at every step.

    Example:
        >>> class Triplets(sp.LogLinearInteraction):  # a factor gamma for each close triangle
        ...     r: float = sp.irregular()
        ...     gamma: float = sp.parameter("unit interval", start=0.5)
        ...
        ...     @property
        ...     def reach(self):
        ...         return self.r
        ...
        ...     @property
        ...     def coefficients(self):
        ...         return jnp.log(self.gamma)[None]
        ...
        ...     def statistics(self, near):
        ...         squared = sum((axis[:, None] - axis) ** 2 for axis in near.offset)
        ...         linked = near.present[:, None] & near.present & (squared <= self.r**2)
        ...         return 1.0 * jnp.triu(linked, 1).sum()[None]
        ...
        ...     def log_bound(self):
        ...         return 0.0
        >>> sp.Gibbs("1", Triplets(r=0.8)).interaction
        Triplets(r=0.8)
    """

    # Whether `statistics` also takes NumPy arrays with a further axis, for many sites at once.
    on_host: ClassVar[bool] = False
    nodes_a_point: ClassVar[int] = 256

    @property
    @abc.abstractmethod
    def coefficients(self) -> Float[Any, " q"]:
        """One function of the parameters for each statistic. A hard core's is -inf."""

    @abc.abstractmethod
    def statistics(self, near: Neighbourhood) -> Float[Array, " q"]:
        """What a point at one site would add to the pattern's sufficient statistics.

        Args:
            near: The other points within reach.

        Returns:
            One value for each coefficient. It must depend on no estimated parameter.
        """

    def log_conditional(self, near: Neighbourhood) -> Float[Array, ""]:
        return times(self.statistics(near), self.coefficients).sum()
