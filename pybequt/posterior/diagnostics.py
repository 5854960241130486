"""R̂, effective sample sizes and the Monte Carlo error, as Vehtari et al. (2021) define them.

The tests hold them to ArviZ's, which takes longer to import than a small model takes to fit.
Draws are chains × draws.
"""

import numpy as np
from scipy import special

from pybequt.support.arrays import Array

_LEAST_DRAWS = 8
_TAILS = (0.05, 0.95)


def _halves(draws: Array) -> Array:
    """Each chain as two, so that a trend shows as disagreement."""
    half = draws.shape[1] // 2
    return np.vstack([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: Array) -> Array:
    """Blom's, of the ranks over all chains. Ties share their mean rank."""
    _, place, counts = np.unique(draws.ravel(), return_inverse=True, return_counts=True)
    ranks = np.cumsum(counts) - (counts - 1) / 2
    scores = special.ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))
    return np.asarray(scores[place].reshape(draws.shape))


def _variances(draws: Array) -> tuple[float, float]:
    """The mean variance within a chain, and the estimate of the posterior's from all chains."""
    within = draws.var(axis=1, ddof=1).mean()
    return within, within * (1 - 1 / draws.shape[1]) + draws.mean(axis=1).var(ddof=1)


def _effective_size(draws: Array) -> float:
    """By Geyer's initial monotone sequence."""
    if np.ptp(draws) == 0:
        return float(draws.size)
    length = draws.shape[1]
    padded = 1 << (2 * length - 1).bit_length()
    spectrum = np.fft.rfft(draws - draws.mean(axis=1, keepdims=True), padded)
    autocovariance = np.fft.irfft((np.abs(spectrum) ** 2).mean(axis=0))[:length] / length
    within, total = _variances(draws)
    correlation = 1 - (within - autocovariance) / total
    correlation[0] = 1

    pairs = correlation[: (length - 1) // 2 * 2].reshape(-1, 2).sum(axis=1)
    last = int(np.argmax(np.append(pairs[:-1] <= 0, True)))
    time = 2 * np.minimum.accumulate(pairs[:last]).sum() - 1
    # Half of the next term lowers the variance of the estimate for antithetic chains.
    time += correlation[2 * last] if pairs[last] >= 0 else max(correlation[2 * last], 0)
    return float(draws.size / max(time, 1 / np.log10(draws.size)))


def _r_hat(halves: Array) -> float:
    """The worse of that for the centre and that for the spread."""
    distances = np.abs(halves - np.median(halves))
    by_kind = [_variances(_normal_scores(values)) for values in (halves, distances)]
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(max(np.sqrt(total / within) for within, total in by_kind))


def diagnostics(draws: Array) -> dict[str, float]:
    if draws.shape[1] < _LEAST_DRAWS or not np.ptp(draws) > 0:
        return dict.fromkeys(("mcse", "ess_bulk", "ess_tail", "r_hat"), np.nan)
    halves = _halves(draws)
    # For R̂, a single chain counts as two, and so is compared with itself in quarters.
    chains = draws if len(draws) > 1 else draws[:, : draws.size // 2 * 2].reshape(2, -1)
    in_tails = [(halves <= bound).astype(float) for bound in np.quantile(draws, _TAILS)]
    return {
        "mcse": float(draws.std(ddof=1) / np.sqrt(_effective_size(halves))),
        "ess_bulk": _effective_size(_normal_scores(halves)),
        "ess_tail": min(map(_effective_size, in_tails)),
        "r_hat": _r_hat(_halves(chains)),
    }
