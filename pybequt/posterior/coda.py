"""The summaries of R's coda that differ from ArviZ's."""

import numpy as np

from pybequt.support.arrays import Array


def gelman_rubin(draws: Array) -> Array:
    """The point estimate of `gelman.diag`, unsplit, over the leading axes (chain, draw).

    Brooks and Gelman (1998), with their correction for the degrees of freedom.
    """
    chains, count = draws.shape[:2]
    if chains < 2 or count < 2:
        return np.full(draws.shape[2:], np.nan)
    means = draws.mean(axis=1)
    variances = draws.var(axis=1, ddof=1)
    within = variances.mean(axis=0)
    between = count * means.var(axis=0, ddof=1)
    inflation = 1 + 1 / chains
    pooled = ((count - 1) * within + inflation * between) / count
    spread = (means - means.mean(axis=0)) ** 2
    covariance = ((variances - within) * (spread - spread.mean(axis=0))).sum(axis=0) / (chains - 1)
    uncertainty = (
        (count - 1) ** 2 * variances.var(axis=0, ddof=1) / chains
        + inflation**2 * 2 * between**2 / (chains - 1)
        + 2 * (count - 1) * inflation * count / chains * covariance
    ) / count**2
    with np.errstate(divide="ignore", invalid="ignore"):
        degrees = 2 * pooled**2 / uncertainty
        return np.asarray(np.sqrt((1 + 2 / (degrees + 1)) * pooled / within))
