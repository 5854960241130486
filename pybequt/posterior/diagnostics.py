"""R̂, effective sample sizes and the Monte Carlo error (Vehtari et al. 2021), from ArviZ."""

import numpy as np

from pybequt.support.arrays import Array

_LEAST_DRAWS = 8
_TAILS = (0.05, 0.95)


def diagnostics(draws: Array) -> dict[str, float]:
    """Of one parameter's draws, as chains × draws."""
    from arviz_stats.base import array_stats

    if draws.shape[1] < _LEAST_DRAWS or not np.ptp(draws) > 0:
        return dict.fromkeys(("mcse", "ess_bulk", "ess_tail", "r_hat"), np.nan)
    # ArviZ takes draws in tiny units for constant ones.
    sd = draws.std()
    standard = (draws - draws.mean()) / sd
    # For R̂, a single chain counts as two, and so is compared with itself in quarters.
    chains = standard if len(draws) > 1 else standard[:, : draws.size // 2 * 2].reshape(2, -1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return {
            "mcse": float(sd * array_stats.mcse(standard)),
            "ess_bulk": float(array_stats.ess(standard, method="bulk")),
            "ess_tail": float(array_stats.ess(standard, method="tail", prob=_TAILS)),
            "r_hat": float(array_stats.rhat(chains)),
        }
