"""Whether chains have mixed, on rank-normalised split chains (Vehtari et al. 2021)."""

import numpy as np
from scipy import special, stats

from geograd.common.aliases import Array


def r_hat(draws: Array) -> float:
    """The larger of R-hat for the draws (chains, draws) and for their distances from the median."""
    halves = _split(draws)
    return max(
        _scale_reduction(_rank_normalised(halves)),
        _scale_reduction(_rank_normalised(np.abs(halves - np.median(halves)))),
    )


def effective_size(draws: Array) -> float:
    """The bulk effective sample size of draws (chains, draws): ``size / (2 sum of P_k - 1)``.

    ``P_k`` is the sum of the autocorrelations at lags 2 k and 2 k + 1, kept while it is positive
    and made to decrease: Geyer's initial monotone sequence.
    """
    chains = _rank_normalised(_split(draws))
    length = chains.shape[1]
    spectrum = np.fft.rfft(chains - chains.mean(axis=1, keepdims=True), 2 * length)
    covariance = np.fft.irfft(np.abs(spectrum) ** 2).mean(axis=0)[:length] / length
    pooled = covariance[0] + chains.mean(axis=1).var(ddof=1)
    correlation = 1 - (covariance[0] * length / (length - 1) - covariance) / pooled
    pairs = np.minimum.accumulate(correlation[: length // 2 * 2].reshape(-1, 2).sum(axis=1))
    return float(chains.size / max(2 * pairs[pairs > 0].sum() - 1, 1 / np.log10(chains.size)))


def _split(draws: Array) -> Array:
    half = draws.shape[1] // 2
    return np.vstack([draws[:, :half], draws[:, -half:]])


def _rank_normalised(chains: Array) -> Array:
    ranks = stats.rankdata(chains).reshape(chains.shape)
    return special.ndtri((ranks - 3 / 8) / (chains.size + 1 / 4))


def _scale_reduction(chains: Array) -> float:
    """``sqrt((n - 1) / n + variance of the chains' means / mean of their variances)``."""
    within, length = chains.var(axis=1, ddof=1).mean(), chains.shape[1]
    if within == 0:
        return np.inf
    return float(np.sqrt((length - 1) / length + chains.mean(axis=1).var(ddof=1) / within))
