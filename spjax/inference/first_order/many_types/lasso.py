"""The lasso over a multitype model's pairs of types, by proximal Newton steps."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from spjax.inference.engine.likelihood import Matrix, Moments, Vector
from spjax.inference.first_order.many_types.fitting import Problem, poisson_fit
from spjax.inference.first_order.many_types.table import Table
from spjax.numerics.linear import scaled_inverse
from spjax.progress import bar

_STRENGTHS = 16  # on the default path, evenly in their logs
_WEAKEST = 1.0
_MOST_STEPS = 30
_MOST_SWEEPS = 2000


class Path(NamedTuple):
    """At each strength: the estimate and its loss; and each fold's held-out score."""

    strengths: Float[np.ndarray, " n"]
    values: Float[np.ndarray, "n p"]
    losses: Float[np.ndarray, " n"]
    held_out: Float[np.ndarray, "folds n"]
    converged: bool


def _minimum(curvature: Matrix, right: Vector, penalty: Vector, start: Vector) -> Vector:
    """Of ½ vᵀ`curvature`v - `right`·v + `penalty`·|v|, by Beck and Teboulle's (2009) method."""
    size = np.sqrt(np.maximum(np.diag(curvature), 1e-12))
    scaled = curvature / np.outer(size, size)
    rate = 1 / max(np.abs(scaled).sum(axis=1).max(), 1.0)
    right, penalty, value = right / size, penalty / size, start * size
    ahead = value
    speed = 0
    for _ in range(_MOST_SWEEPS):
        trial = ahead - rate * (scaled @ ahead - right)
        trial = np.sign(trial) * np.maximum(np.abs(trial) - rate * penalty, 0)
        step = trial - value
        if np.abs(trial - ahead).max() < 1e-4 * rate:
            break
        speed = 0 if (ahead - trial) @ step > 0 else speed + 1
        value = trial
        ahead = trial + speed / (speed + 3) * step
    return trial / size  # pyright: ignore[reportPossiblyUnboundVariable]


def _step(moments: Moments, value: Vector, penalty: Vector, fixed: int) -> Vector:
    """To the minimum of the penalised quadratic, with the trend solved for exactly."""
    _, score, information = moments
    inverse = scaled_inverse(information[:fixed, :fixed], 1e-12)
    follows = inverse @ information[:fixed, fixed:]
    curvature = information[fixed:, fixed:] - information[fixed:, :fixed] @ follows
    slope = score[fixed:] - score[:fixed] @ follows
    penalised = value[fixed:]
    near = np.flatnonzero((penalised != 0) | (np.abs(slope) > penalty / 2))
    step = np.zeros(len(penalised))
    if len(near):
        curvature = curvature[np.ix_(near, near)]
        step[near] = (
            _minimum(
                curvature, curvature @ penalised[near] - slope[near], penalty[near], penalised[near]
            )
            - penalised[near]
        )
    return np.r_[-inverse @ score[:fixed] - follows @ step, step]


@np.errstate(over="ignore", invalid="ignore")
def _proximal_newton(
    table: Table, value: Vector, moments: Moments, penalty: Vector, tolerance: float
) -> tuple[Vector, Moments, bool]:
    fixed = len(value) - len(penalty)
    for _ in range(_MOST_STEPS):
        step = _step(moments, value, penalty, fixed)
        if step @ moments.information @ step < tolerance:
            return value, moments, True
        objective = moments.loss + penalty @ np.abs(value[fixed:])
        for length in 0.4 ** np.arange(20):
            trial = value + length * step
            if table.loss(trial) + penalty @ np.abs(trial[fixed:]) < objective:
                value = trial
                break
        moments = table.moments(value)
    return value, moments, False


def path_of(problem: Problem, folds: int, strengths: Any) -> Path:
    """Each log factor is penalised in units of its standard error under no interaction."""
    table = problem.table()
    fixed = len(problem.basis.names)
    start = poisson_fit(table, problem.basis, problem.method.max_steps)
    _, score, information = table.moments(start)
    unit = np.sqrt(np.maximum(np.diag(information)[fixed:], 1.0))
    if strengths is None:
        strongest = max(np.abs(score[fixed:] / unit).max(), 2 * _WEAKEST)
        strengths = np.geomspace(1.01 * strongest, _WEAKEST, _STRENGTHS)
    fold = np.concatenate(
        [_folds(len(x), len(y), k, folds) for k, (*_, (x, y)) in enumerate(problem.patterns)]
    )
    values = np.zeros((len(strengths), len(start)))
    losses = np.zeros(len(strengths))
    held_out = np.zeros((folds, len(strengths)))
    converged = True
    with bar(desc="Lasso path", unit="fit", total=(folds + 1) * len(strengths)) as progress:
        for left_out in range(-1, folds):
            table.weigh(1.0 * (fold != left_out))
            value = start
            moments = table.moments(value)
            share = math.sqrt(1 - (left_out >= 0) / folds)
            path = []
            for k, strength in enumerate(strengths):
                tolerance = 1e-4 if left_out < 0 else 0.3
                value, moments, done = _proximal_newton(
                    table, value, moments, share * strength * unit, tolerance
                )
                converged &= done
                path.append(value)
                if left_out < 0:
                    values[k], losses[k] = value, moments.loss
                progress.update()
            if left_out >= 0:
                table.weigh(1.0 * (fold == left_out))
                with np.errstate(over="ignore", invalid="ignore"):
                    held_out[left_out] = np.nan_to_num(
                        [-table.loss(estimate) for estimate in path], nan=-1e100, neginf=-1e100
                    )
    return Path(strengths, values, losses, held_out, converged)


def _folds(columns: int, rows: int, first: int, folds: int) -> np.ndarray:
    """Each block's fold, so that adjoining blocks are in different ones."""
    row, column = np.indices((rows, columns))
    return ((first + column + row * (2 if folds > 2 else 1)) % folds).ravel()
