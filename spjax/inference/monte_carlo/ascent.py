"""Newton steps on an importance-sampled likelihood, inside a trust region (Geyer & Thompson)."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from spjax.inference.monte_carlo.integrals import Budget, SampledIntegral, Series
from spjax.models.layout import Layout
from spjax.numerics.linear import sandwich
from spjax.numerics.mixing import covariance_of_mean, scale_reduction
from spjax.simulation.chains.ensemble import Runaway

Vector = Float[np.ndarray, " p"]
Matrix = Float[np.ndarray, "p p"]
# The share of a sample that the weights must leave: to take a step, and to rest an estimate on.
_TRUSTED = 0.2
_CENTRED = 0.6
_DISAGREEMENT = 1.1


class Weighed(NamedTuple):
    """One sample's log integral at a step from its own value, with its derivatives.

    Attributes:
        share: the weights' effective size, as a share of the sample.
        influence: each draw's part in the error of `gradient`.
    """

    height: float
    gradient: Vector
    hessian: Matrix
    share: float
    influence: Float[np.ndarray, "chains draws p"]


def weigh(sample: Float[np.ndarray, "chains draws k"], step: Vector) -> Weighed:
    """Each draw's log h is taken to second order, which is exact for a log-linear model."""
    p = len(step)
    flat = sample.reshape(-1, sample.shape[-1])
    gradients = flat[:, :p]
    curved = flat.shape[1] > p
    moved = gradients + flat[:, p:].reshape(-1, p, p) @ step if curved else gradients
    logs = (gradients + moved) @ step / 2
    weights = np.exp(logs - logs.max())
    log_mean = logs.max() + math.log(weights.mean())
    weights = weights / weights.sum()
    centred = moved - (gradient := weights @ moved)
    influence = centred * weights[:, None]
    hessian = centred.T @ influence + ((weights @ flat[:, p:]).reshape(p, p) if curved else 0)
    share = 1 / (weights @ weights) / len(flat)
    shape = (*sample.shape[:2], p)
    return Weighed(log_mean, gradient, hessian, share, len(flat) * influence.reshape(shape))


@dataclass
class Outcome:
    """Where the ascent ended. `noise` is the estimate's Monte Carlo covariance."""

    value: Vector
    information: Matrix
    noise: Matrix
    pinned: Bool[np.ndarray, " p"]
    effective: float = 0.0
    rounds: int = 0
    trouble: str = ""


@dataclass(frozen=True)
class Ascent:
    """Attributes:
    observed: the derivatives of the data's own log h at a working vector, as a source gives them.
    held: the entries that stay where they start.
    defect: why a working vector defines no process, or "".
    """

    layout: Layout[Any]
    integrals: Sequence[SampledIntegral]
    observed: Callable[[Vector], np.ndarray]
    held: Bool[np.ndarray, " p"]
    defect: Callable[[Vector], str]
    tolerance: float
    budget: Budget

    def _at(self, value: Vector) -> "_Surface":
        series = []
        for integral in self.integrals:
            integral.move(value)
            series.append(Series(integral, integral.derivatives, self.budget, len(value)))
        return _Surface(self, value, series, self.observed(value)[None, None])

    def run(self, start: Vector, max_rounds: int, progress: Callable[[int], Any]) -> Outcome:
        surface = self._at(start)
        wanted = 8.0 * len(start)
        good = None
        blank = np.zeros((len(start), len(start)))
        outcome = Outcome(start, blank, blank, self.held & False)
        cause = "runaway"
        for outcome.rounds in range(1, max_rounds + 1):
            progress(1)
            try:
                funded = surface.grow(wanted)
            except Runaway:
                if good is None:
                    break
                surface = self._at((surface.value + good.value) / 2)
                cause = "runaway"
                continue
            good = surface
            step, cause = surface.maximum()
            outcome, ratio, signal = surface.outcome(step, outcome.rounds)
            near = not cause and surface.is_centred(step, outcome.information, ratio)
            if near and ratio <= self.tolerance and surface.agree():
                return outcome
            if not funded or (cause == "defect" and np.abs(step).max() < 1e-3 and signal):
                break
            if near or not (signal or ratio <= self.tolerance):
                growth = 1.05 * (ratio / self.tolerance) ** 2 if near else 2
                wanted = surface.effective * np.clip(growth, 1.15, max(500 / surface.effective, 3))
            else:
                surface = self._at(surface.value + step)
        outcome.trouble = _TROUBLES["runaway"] if good is None else good.diagnosis(cause, outcome)
        return outcome

    def one_step(self, start: Vector) -> Outcome:
        """Huang and Ogata's estimate: one Newton step from the start."""
        surface = self._at(start)
        wanted = 40.0 * len(start)
        zero = np.zeros(len(start))
        while True:
            try:
                funded = surface.grow(wanted)
            except Runaway:
                blank = np.zeros((len(start), len(start)))
                return Outcome(start, blank, blank, self.held & False, 0, 1, _TROUBLES["runaway"])
            step = np.minimum(surface.newton(zero)[0], self.layout.upper - start)
            outcome, ratio, _ = surface.outcome(zero, 1, step)
            if ratio <= self.tolerance and surface.agree():
                return outcome
            if not funded:
                outcome.trouble = surface.diagnosis("", outcome)
                return outcome
            wanted = surface.effective * np.clip(1.05 * (ratio / self.tolerance) ** 2, 1.15, 4)


_TROUBLES = {
    "runaway": "The simulated points multiply without bound near the estimate, so the model is "
    "close to one that does not exist. Add a hard core, or use sp.Geyer or sp.AreaInteraction.",
    "defect": "The likelihood rises toward parameters that define no point process, so its maximum "
    "does not exist. Add a hard core, or use sp.Geyer or sp.AreaInteraction for clustering.",
    "weights": "The importance weights collapsed on the way to the maximum, which is still far "
    "off. Raise max_rounds= or max_sweeps=, or simplify the model.",
    "flat": "The likelihood is too flat for its curvature to show above the Monte Carlo error. "
    "Raise max_sweeps=, or simplify the model.",
    "": "The budget ran out before the Monte Carlo error was under the tolerance. Raise "
    "max_sweeps=, max_rounds= or tolerance=.",
}


class _Surface:
    """The log likelihood near `value`, from samples drawn there."""

    def __init__(
        self, ascent: Ascent, value: Vector, series: list[Series], observed: np.ndarray
    ) -> None:
        self.ascent = ascent
        self.value = value
        self.series = series
        self.observed = observed
        self.room = ascent.layout.upper - value

    def grow(self, effective: float) -> bool:
        return all([series.grow(effective) for series in self.series])  # noqa: C419

    @property
    def effective(self) -> float:
        return min(series.effective for series in self.series)

    @property
    def curved(self) -> bool:
        return self.series[0].kept.shape[-1] > len(self.value)

    def _terms(self, step: Vector) -> list[tuple[float, Weighed]]:
        drawn = ((s.integral.weight, weigh(s.kept, step)) for s in self.series)
        return [(1.0, weigh(self.observed, step)), *drawn]

    def at(self, step: Vector) -> tuple[Any, Any, Any, float]:
        """The log likelihood, its gradient, the information, and the weights' least share."""
        terms = self._terms(step)
        log_likelihood, gradient, hessian = (
            sum(w * term[k] for w, term in terms) for k in range(3)
        )
        return log_likelihood, gradient, -hessian, min(term.share for _, term in terms)

    def newton(self, step: Vector) -> tuple[Vector, float, Bool[np.ndarray, " p"]]:
        """Newton's direction from `step`, its squared length in standard errors, and the pins."""
        _, gradient, information, _ = self.at(step)
        pinned = (step >= self.room - 1e-9) & (gradient > 0)
        free = ~(pinned | self.ascent.held)
        direction = np.zeros(len(step))
        spectrum, vectors = np.linalg.eigh(information[np.ix_(free, free)])
        along = gradient[free] @ vectors
        # Where no draw varies, only a clear gap from the data is a reason to move.
        along = np.where(np.abs(along) < 1e-5, 0, along) / np.maximum(np.abs(spectrum), 1e-3)
        direction[free] = vectors @ along
        return direction, float(direction @ gradient), pinned

    def maximum(self) -> tuple[Vector, str]:
        """The highest point in the trust region; and what stopped the way, if it is on its edge."""
        ascent = self.ascent
        step = np.zeros(len(self.value))
        longest = np.minimum(ascent.layout.stride, 0.5 if self.curved else 1.0)
        for _ in range(30):
            direction, decrement, _ = self.newton(step)
            log_likelihood = self.at(step)[0]
            cause = ""
            if decrement < 1e-6:
                return step, ""
            for length in 0.8 ** np.arange(60):
                trial = np.minimum(step + length * direction, self.room)
                if (np.abs(trial) > longest).any() or (at_trial := self.at(trial))[3] < _TRUSTED:
                    cause = "weights"
                elif ascent.defect(self.value + trial):
                    cause = "defect"
                elif at_trial[0] > log_likelihood:
                    step = trial
                    break
            if cause:
                return step, cause
        return step, ""

    def outcome(
        self, step: Vector, rounds: int, beyond: Vector | None = None
    ) -> tuple[Outcome, float, bool]:
        """The estimate; its largest Monte Carlo error, in standard errors; and whether the
        gradient at `value` stands out from its own error. `beyond` is a last, linear step."""
        layout = self.ascent.layout
        information = self.at(step)[2]
        pinned = self.newton(step)[2]
        further = np.zeros(len(step)) if beyond is None else beyond
        pinned |= (further >= self.room) & (further > 0)
        variance = np.zeros_like(information)
        fixed = pinned | self.ascent.held
        for weight, term in self._terms(step)[1:]:
            influence = term.influence * (1 + term.influence @ further[:, None])
            variance += weight**2 * covariance_of_mean(influence)
        inverse = sandwich(information[None], 0, fixed[None])[0][0]
        noise = inverse @ variance @ inverse + self._bias(step, information) ** 2 * inverse
        to_user = layout.to_user(np.ones(len(step), bool))
        ours, whole = (np.diag(to_user @ matrix @ to_user.T) for matrix in (noise, inverse))
        ratio = math.sqrt(np.max(ours / np.where(whole > 0, whole, np.inf), initial=0))
        spectrum = np.linalg.eigvalsh(information[np.ix_(~fixed, ~fixed)])
        if spectrum.min(initial=0) < -1e-6:
            ratio = max(ratio, 1.0)
        gradient = self.at(0 * step)[1] * ~fixed
        signal = gradient @ np.linalg.solve(variance + 1e-6 * np.eye(len(step)), gradient)
        value = self.value + step + further
        outcome = Outcome(value, information, noise, pinned, self.effective, rounds)
        return outcome, ratio, bool(signal > 3 * len(step))

    def _bias(self, step: Vector, information: Matrix) -> float:
        """What the third order, left out of each draw's expansion, may add, in standard errors."""
        return self.curved * abs(float(step @ information @ step)) / 2

    def is_centred(self, step: Vector, information: Matrix, ratio: float) -> bool:
        short = self._bias(step, information) < 0.7 * max(ratio, self.ascent.tolerance)
        return short and self.at(step)[3] > _CENTRED

    def _reduction(self) -> float:
        traces = (series.kept[..., : len(self.value)] for series in self.series)
        return max(float(scale_reduction(trace).max(initial=1)) for trace in traces)

    def agree(self) -> bool:
        return self._reduction() < _DISAGREEMENT

    def diagnosis(self, cause: str, outcome: Outcome) -> str:
        if cause in ("runaway", "defect"):
            return _TROUBLES[cause]
        if not self.agree():
            moves = (
                " For tightly packed points, try sampler=sp.BirthDeath(move=0.5, step_size=...)."
            )
            return (
                f"The chains disagree (R-hat {self._reduction():.2f}), so they have not found one "
                "distribution. Raise max_sweeps=."
            ) + moves * (self.series[0].integral.weight < 0)
        if cause and not self.curved and all(s.integral.weight < 0 for s in self.series):
            ends = (
                [-s.integral.weight * f(s.kept, (0, 1)) for s in self.series]
                for f in (np.min, np.max)
            )
            low, high = (np.sum(end, axis=0) for end in ends)
            seen = self.observed[0, 0]
            names = np.array(self.ascent.layout.names)
            outside = (high - low < 1e-3) & (np.abs(seen - low) > 1e-3) & ~self.ascent.held
            if outside.any():
                return at_the_edge(names[outside].tolist())
        flat = np.linalg.eigvalsh(outcome.information).min(initial=0) < -1e-6
        return _TROUBLES["flat" if flat else cause]


def at_the_edge(names: Sequence[str]) -> str:
    return (
        f"The maximum likelihood estimate does not exist: the statistic of {', '.join(names)} is "
        "at the edge of its range, so the likelihood rises for ever. Change the radius, merge "
        "a level that has no points, or drop the term."
    )
