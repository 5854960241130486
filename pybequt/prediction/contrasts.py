"""A quantity's draws over the values of one covariate, and their differences from the first."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from pybequt.design import Design
from pybequt.errors import warn
from pybequt.posterior.summaries import interval_orders
from pybequt.support.arrays import Array


def rows_to_average(design: Design, setting: pd.Series, subject: str) -> pd.DataFrame:
    """The fitted rows, with the covariates of the `setting` replaced."""
    table = design.table
    if subject != "fitted":
        # Their subjects and centres would make the average one over those, and not over new ones.
        unwanted = {str(design.group), *design.grouping_columns} - set(design.covariates)
        table = table.drop(columns=list(unwanted), errors="ignore")
    return table.assign(**{str(name): value for name, value in setting.items()})


def against_first(draws: Array, count: int, ratio: bool, quantity: str) -> Array:
    """In each run of `count` columns, the later ones less the first, or over it."""
    runs = draws.reshape(len(draws), -1, count)
    if ratio and (runs <= 0).any():
        warn(
            f"The {quantity} can be zero or negative here, so its ratio has no stable meaning. "
            "Take the difference instead."
        )
    compare: Callable[[Array, Array], Array] = np.divide if ratio else np.subtract
    with np.errstate(divide="ignore", invalid="ignore"):
        return compare(runs[..., 1:], runs[..., :1]).reshape(len(draws), -1)


def summarise(draws: Array, ratio: bool, level: float) -> pd.DataFrame:
    """A ratio need not have a mean, so its estimate is the median."""
    lower, upper = np.quantile(draws, interval_orders(level), axis=0)
    estimate = np.median(draws, axis=0) if ratio else draws.mean(axis=0)
    p_greater = np.where(np.isnan(estimate), np.nan, (draws > float(ratio)).mean(axis=0))
    return pd.DataFrame(
        {"estimate": estimate, "lower": lower, "upper": upper, "p_greater": p_greater}
    )
