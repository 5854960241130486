"""A joint model's coefficients as hazard ratios."""

import numpy as np
import pandas as pd

from pybequt.design.encoding import INTERCEPT
from pybequt.design.hazard_columns import followed, survival_of
from pybequt.model.predictors import feature_values
from pybequt.posterior.posterior import Posterior
from pybequt.posterior.summaries import entries, interval_labels, interval_orders
from pybequt.support.arrays import Array

_DRAWS = 30


def _feature_sds(posterior: Posterior) -> Array:
    """Between subjects, at the median exit time. Draws show the spread that means would shrink."""
    design = posterior.design
    values = posterior.sample(_DRAWS)
    end = np.full(len(design.subjects), np.median(survival_of(design).follow_up))
    # A span of no length puts every node at that time.
    features = followed(design, design.one_row_each, end, end).features
    return np.array(
        [feature_values(values, f, len(end))[..., 0].std(axis=1).mean() for f in features]
    )


def hazard_ratios(posterior: Posterior, level: float) -> pd.DataFrame:
    """For one unit more of each covariate and feature, and for one sd more."""
    survival = survival_of(posterior.design)
    orders = (0.5, *interval_orders(level))
    rows = {}
    sds = {"gamma": survival.covariates.std(axis=0), "association": _feature_sds(posterior)}
    for entry in entries(posterior):
        if entry.variable not in sds:
            continue
        term = entry.position[-1] if entry.position else 0
        if entry.variable == "association" or survival.encoder.names[term] != INTERCEPT:
            log_ratios = np.quantile(entry.draws, orders)
            sd = sds[entry.variable][term]
            # One unit can be a huge change, as for a slope per day.
            with np.errstate(over="ignore"):
                rows[entry.name] = (*np.exp(log_ratios), sd, *np.exp(sd * log_ratios))
    ends = interval_labels(level)
    columns = ["hazard_ratio", *ends, "sd", "per_sd", *(f"per_sd_{end}" for end in ends)]
    return pd.DataFrame.from_dict(rows, "index", float, columns).rename_axis("parameter")
