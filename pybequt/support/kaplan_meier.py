"""Kaplan and Meier's estimator, with delayed entry."""

import numpy as np
import pandas as pd

from pybequt.support.arrays import Array


def kaplan_meier(entry: Array, end: Array, event: Array) -> pd.Series:
    """The chance of no event past each time at which there is one. At risk is (entry, end]."""
    from statsmodels.duration.survfunc import SurvfuncRight

    # Its standard errors, which are not used, are undefined once nobody is left.
    with np.errstate(all="ignore"):
        curve = SurvfuncRight(end, event, entry if entry.any() else None)
    return pd.Series(curve.surv_prob, curve.surv_times)
