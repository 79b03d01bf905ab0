"""How well Markov chains have mixed. Arrays are (chains, draws, quantities)."""

import numpy as np
from jaxtyping import Float

Traces = Float[np.ndarray, "chains draws k"]


def _moves(traces: Traces) -> np.ndarray:
    return np.ptp(traces, axis=(0, 1)) > 1e-12 * np.abs(traces).max(axis=(0, 1))


def _variances(traces: Traces) -> tuple[np.ndarray, np.ndarray]:
    """The mean variance within a chain, and the estimate that adds that between them."""
    draws = traces.shape[1]
    within = traces.var(axis=1, ddof=1).mean(axis=0)
    between = traces.mean(axis=1).var(axis=0, ddof=1) if len(traces) > 1 else 0
    return within, np.where(_moves(traces), within * (draws - 1) / draws + between, 1)


def memory(traces: Traces) -> Float[np.ndarray, " k"]:
    """Integrated autocorrelation times, by Geyer's initial monotone sequence.

    A lasting difference between chains counts as correlation. A constant's time is 1.
    """
    chains, draws, _ = traces.shape
    within, total = _variances(traces)
    spectrum = np.fft.rfft(traces - traces.mean(axis=1, keepdims=True), 2 * draws, axis=1)
    covariance = np.fft.irfft((np.abs(spectrum) ** 2).mean(axis=0), axis=0)[:draws] / draws
    correlation = 1 - (within - covariance) / total
    correlation[0] = 1
    pairs = correlation[: draws - 1 : 2] + correlation[1::2]
    times = 2 * np.minimum.accumulate(np.maximum(pairs, 0)).sum(axis=0) - 1
    return np.where(_moves(traces), np.maximum(times, 1 / np.log10(10 + chains * draws)), 1)


def _halves(traces: Traces) -> Traces:
    half = traces.shape[1] // 2
    return np.concatenate([traces[:, :half], traces[:, -half:]])


def _normal_scores(traces: Traces) -> Traces:
    from scipy.special import ndtri

    flat = traces.reshape(-1, traces.shape[-1])
    ranks = np.empty(flat.shape)
    for k, (values, ordered) in enumerate(zip(flat.T, np.sort(flat.T), strict=True)):
        ranks[:, k] = sum(np.searchsorted(ordered, values, side) for side in ("left", "right"))
    return ndtri(((ranks + 1) / 2 - 3 / 8) / (len(flat) + 1 / 4)).reshape(traces.shape)


def effective_size(traces: Traces) -> Float[np.ndarray, " k"]:
    """The bulk effective sample size of Vehtari et al. (2021)."""
    scores = _normal_scores(_halves(traces))
    return scores.shape[0] * scores.shape[1] / memory(scores)


def scale_reduction(traces: Traces) -> Float[np.ndarray, " k"]:
    """Gelman and Rubin's ratio, with each chain split in two. A constant's is 1."""
    within, total = _variances(halves := _halves(traces))
    return np.where(_moves(halves), np.sqrt(total / np.maximum(within, 1e-12 * total)), 1)


def r_hat(traces: Traces) -> Float[np.ndarray, " k"]:
    """The rank-normalised R-hat of Vehtari et al. (2021): the worse of bulk and tails."""
    folded = np.abs(traces - np.median(traces, axis=(0, 1)))
    return np.maximum(*(scale_reduction(_normal_scores(t)) for t in (traces, folded)))


def multivariate_r_hat(traces: Traces) -> float:
    """The largest `scale_reduction` of any combination of the normal scores (Brooks & Gelman 1998).

    Infinite if some combination varies between the chains and not within them.
    """
    halves = _halves(_normal_scores(traces))
    halves = halves[..., _moves(halves)]
    chains, draws, size = halves.shape
    means = halves.mean(axis=1)
    centred = (halves - means[:, None]).reshape(-1, size)
    spread = means - means.mean(axis=0)
    spectrum, vectors = np.linalg.eigh(centred.T @ centred / (chains * (draws - 1)))
    whitened = spread @ vectors / np.sqrt(np.maximum(spectrum, 1e-12))
    largest = np.linalg.svd(whitened, compute_uv=False).max(initial=0) ** 2 / (chains - 1)
    # Their (m + 1) / m allows for the error in the mean of the m chains.
    ratio = (draws - 1) / draws + (chains + 1) / chains * largest
    return float(np.sqrt(ratio)) if largest < 1e6 else np.inf


def covariance_of_mean(traces: Traces) -> Float[np.ndarray, "k k"]:
    """The Monte Carlo covariance of the overall mean, summed over lags up to Sokal's window."""
    chains, draws, size = traces.shape
    centred = traces - traces.mean(axis=(0, 1))
    lags = min(int(2 * memory(traces).max(initial=1)) + 1, draws - 1)
    running = np.cumsum(np.pad(centred, ((0, 0), (lags + 1, lags), (0, 0))), axis=1)
    around = running[:, 2 * lags + 1 :] - running[:, :draws]
    total = centred.reshape(-1, size).T @ around.reshape(-1, size)
    scale = np.sqrt((centred**2).sum(axis=(0, 1))) + 1e-300
    spectrum, vectors = np.linalg.eigh((total + total.T) / 2 / scale / scale[:, None])
    vectors = vectors * scale[:, None]
    return vectors * np.abs(spectrum) @ vectors.T / (chains * draws) ** 2
