"""Whether the posterior is narrower than the subjects' own scores say that it should be.

Where the model holds, the sandwich covariance is the posterior's. This check needs no idea of what
else may be wrong.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import scipy

from pybequt.assessment.assumptions.evidence import Departure, Finding, judge
from pybequt.uncertainty.sandwich import Sandwich, variances_of
from pybequt.uncertainty.tables import entry_contrasts

_LIMIT = 0.1
# With fewer effective draws, the sandwich is mostly Monte Carlo noise.
_LEAST_ESS = 50


def _departures(sandwich: Sandwich, ess: pd.Series) -> Iterator[Departure]:
    # The posterior covariance enters the sandwich twice, so its Monte Carlo noise inflates it.
    inflation = 1 + len(sandwich.mean) / ess.median()
    for parameter, name, contrast in entry_contrasts(sandwich):
        if parameter.kind != "coefficients":
            continue
        robust = variances_of(contrast[None], sandwich.covariance).item()
        ratio = robust / variances_of(contrast[None], sandwich.posterior_covariance).item()
        degrees = 1 / (1 / sandwich.degrees(contrast[None]).item() + 1 / ess[name])
        p_value = float(scipy.stats.chi2.sf(degrees * ratio / inflation, degrees))
        excess = np.sqrt(ratio) - 1
        advice = (
            f"The data vary more than the model allows: the robust sd of {name} is "
            f"{1 + excess:.2f} times the posterior's. Look for a missing random slope, heavy tails "
            "or autocorrelation. If the model has those, no other here does better."
        )
        yield Departure(f"excess robust sd of {name}", max(excess, 0), _LIMIT, p_value, advice)


def check_sandwich(sandwich: Sandwich | None, ess: pd.Series) -> Finding:
    """`ess` is by parameter."""
    if sandwich is None or not ess.median() >= _LEAST_ESS:
        return judge([])
    return judge(list(_departures(sandwich, ess)))
