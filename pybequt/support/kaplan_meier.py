"""Kaplan and Meier's estimator, with delayed entry."""

import numpy as np
import pandas as pd

from pybequt.support.arrays import Array


def kaplan_meier(entry: Array, end: Array, event: Array) -> pd.Series:
    """The chance of no event past each time at which there is one. At risk is (entry, end]."""
    times, counts = np.unique(end[event], return_counts=True)
    at_risk = np.searchsorted(np.sort(entry), times) - np.searchsorted(np.sort(end), times)
    return pd.Series(np.cumprod(1 - counts / at_risk), times)
