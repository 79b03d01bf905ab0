"""Likelihoods that can be computed without a chain, for checking those that use one."""

import itertools

import numpy as np
from scipy import optimize, special, stats

import spjax as sp
from tests.support import UNIT

COUNTS = np.arange(60)
# In the unit square every pair is within 2, so a Strauss density depends on the count alone.
CROWDED = sp.Strauss(2.0, 0.7)
CLUSTERED = sp.PointPattern(
    [
        (0.2, 0.2),
        (0.25, 0.17),
        (0.14, 0.26),
        (0.22, 0.29),
        (0.8, 0.7),
        (0.74, 0.78),
        (0.85, 0.75),
        (0.9, 0.1),
    ],
    UNIT,
)


def crowded_constant(log_beta, log_gamma):
    log_beta, log_gamma = (np.asarray(v)[..., None] for v in (log_beta, log_gamma))
    terms = COUNTS * log_beta + special.comb(COUNTS, 2) * log_gamma - special.gammaln(COUNTS + 1)
    return special.logsumexp(terms, axis=-1)


def crowded(counts, log_beta, log_gamma):
    density = np.sum(counts) * log_beta + special.comb(counts, 2).sum() * log_gamma
    return density - len(counts) * crowded_constant(log_beta, log_gamma)


def rods_constant(log_beta, length, core):
    """Tonks's gas: a hard core on an interval."""
    room = np.maximum(length - np.maximum(COUNTS - 1, 0) * core, 1e-300)
    return special.logsumexp(COUNTS * (log_beta + np.log(room)) - special.gammaln(COUNTS + 1))


def thomas(xy, log_intensity, log_kappa, log_sigma, nodes=90):
    """In the unit square: a sum over every way to share the points among parents."""
    kappa, sigma = np.exp([log_kappa, log_sigma])
    size, axis = np.exp(log_intensity) / kappa, np.linspace(-5 * sigma, 1 + 5 * sigma, nodes)
    seen = stats.norm.cdf(1, axis, sigma) - stats.norm.cdf(0, axis, sigma)
    none, cell = np.exp(-size * np.outer(seen, seen)), (axis[1] - axis[0]) ** 2
    members = np.array(list(itertools.product((0, 1), repeat=len(xy))))[:, ::-1]
    x, y = (np.exp(members @ stats.norm.logpdf(v[:, None], axis, sigma)) for v in xy.T)
    family = kappa * cell * size ** members.sum(axis=1) * ((x @ none) * y).sum(axis=1)
    total, subsets = np.ones(len(members)), np.arange(len(members))
    for chosen in subsets[1:]:
        own = subsets[(subsets & ~chosen == 0) & (subsets & chosen & -chosen > 0)]
        total[chosen] = family[own] @ total[chosen ^ own]
    return np.log(total[-1]) + kappa * cell * (none - 1).sum()


def cell_counts(pattern, cells):
    return np.histogram2d(*pattern.xy.T[::-1], cells, [[0, 1]] * 2)[0].ravel()


def lgcp(counts, log_intensity, log_variance, log_scale, nodes=5):
    """On 2 × 2 cells of the unit square, by Gauss–Hermite quadrature around the mode."""
    variance = np.exp(log_variance)
    centres = np.array(list(itertools.product((0.25, 0.75), repeat=2)))
    covariance = variance * np.exp(
        -np.linalg.norm(centres[:, None] - centres, axis=-1) / np.exp(log_scale)
    )
    mean, precision, mode = (
        log_intensity - variance / 2,
        np.linalg.inv(covariance),
        np.log(4 * counts + 1.0),
    )
    for _ in range(12):
        curvature = precision + np.diag(np.exp(mode) / 4)
        mode += np.linalg.solve(curvature, counts - np.exp(mode) / 4 - precision @ (mode - mean))
    z, weight = np.polynomial.hermite_e.hermegauss(nodes)
    z, weight = (np.array(list(itertools.product(a, repeat=4))) for a in (z, weight))
    root = np.linalg.cholesky(np.linalg.inv(curvature))
    logs = mode + z @ root.T
    joint = (
        logs @ counts
        - np.exp(logs).sum(axis=1) / 4
        - ((logs - mean) @ precision * (logs - mean)).sum(1) / 2
    )
    volume = np.log(np.diag(root)).sum() - np.linalg.slogdet(2 * np.pi * covariance)[1] / 2
    return special.logsumexp(joint + (z**2).sum(axis=1) / 2, b=weight.prod(axis=1)) + volume


def hessian(function, at, step=1e-2):
    moves = step * np.eye(len(at))
    signs = list(itertools.product((1, -1), repeat=2))
    return np.array(
        [
            [sum(s * t * function(*(at + s * a + t * b)) for s, t in signs) for a in moves]
            for b in moves
        ]
    ) / (4 * step**2)


def maximum(function, start):
    """The estimate, its standard errors and the height there."""
    found = optimize.minimize(
        lambda v: -function(*v), start, method="Nelder-Mead", options={"xatol": 1e-3}
    )
    return found.x, np.sqrt(np.diag(np.linalg.inv(-hessian(function, found.x)))), -found.fun
