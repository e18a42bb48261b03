"""R-hat and effective sample sizes, from split and rank-normalised chains (Vehtari et al. 2021)."""

import numpy as np
from scipy import special, stats

from ..arrays import Floats


def _normalised(draws: Floats) -> Floats:
    """Split each chain, a row of `draws`, in two, and replace the draws by the normal scores of their ranks."""
    half = draws.shape[1] // 2
    halves = np.vstack([draws[:, :half], draws[:, -half:]])
    return special.ndtri((stats.rankdata(halves).reshape(halves.shape) - 0.375) / (halves.size + 0.25))


def _variances(chains: Floats) -> tuple[float, float]:
    """Return the variance within the chains, and the estimate of the whole posterior variance."""
    within, length = chains.var(axis=1, ddof=1).mean(), chains.shape[1]
    return within, within * (length - 1) / length + chains.mean(axis=1).var(ddof=1)


def r_hat(draws: Floats) -> float:
    """Return the greater of the R-hat of the location and that of the spread."""
    pairs = [_variances(_normalised(each)) for each in (draws, np.abs(draws - np.median(draws)))]
    return max(float(np.sqrt(total / within)) if within > 0 else np.inf for within, total in pairs)


def effective_size(draws: Floats) -> float:
    """Return the bulk effective sample size, by Geyer's initial monotone sequence."""
    chains = _normalised(draws)
    length, (within, total) = chains.shape[1], _variances(chains)
    if not within > 0:
        return 1.0
    power = np.abs(np.fft.rfft(chains - chains.mean(axis=1, keepdims=True), 2 * length)) ** 2
    correlation = 1 - (within - np.fft.irfft(power)[:, :length].mean(axis=0) / length) / total
    correlation[0] = 1
    pairs = np.minimum.accumulate(correlation[: length - length % 2].reshape(-1, 2).sum(axis=1)).clip(0)
    return float(chains.size / max(2 * pairs.sum() - 1, 1 / np.log10(chains.size)))
