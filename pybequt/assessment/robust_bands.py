"""Bands of a given τ's quantile that hold where the AL is only a working likelihood."""

import numpy as np
import pandas as pd
from scipy import stats

from pybequt.assessment.sandwich import Sandwich
from pybequt.design import Design
from pybequt.model.predictors import predictors
from pybequt.posterior.summaries import interval_orders
from pybequt.prediction.quantities import quantile_name
from pybequt.prediction.subjects import Target
from pybequt.support.arrays import Array, matrix_root, products_by_level


def fitted_columns(design: Design) -> list[str]:
    """The columns of `predict` that are the quantile of the given τ."""
    tau = design.specification.tau
    if not isinstance(tau, float):
        return ["mu", "mode"]
    return [quantile_name(tau), "mu", "mode", *(["median"] if tau == 0.5 else [])]


def _excess_of_effects(target: Target) -> Array:
    """By how much the posterior understates the variance of each row's zᵀb.

    The sandwich is V·(J + Σ⁻¹)·V, with V the posterior covariance of the subject's b. The variance
    J of its score needs only that a share τ of its rows lie below their quantile.
    """
    random = target.rows.matrices["location"].random
    if target.measured is None or target.subject is None or not random.size:
        return np.zeros(len(random))
    rows, subject = target.measured
    information = target.model.family.information(predictors(target.means, rows, subject))
    columns = rows["location"].random
    weighted = columns * information["location", "location"][0][:, None]
    meat = products_by_level(subject, weighted, columns)
    inverse_root = np.linalg.inv(matrix_root(target.means["Sigma_b"][0]))
    meat += inverse_root.T @ inverse_root

    chosen, position = np.unique(target.subject, return_inverse=True)
    effects = target.draws["b"][:, chosen]
    deviations = (effects - effects.mean(axis=0)).swapaxes(0, 1)
    covariance = deviations.swapaxes(1, 2) @ deviations / len(effects)
    excess = covariance @ meat[chosen] @ covariance - covariance
    return np.asarray(np.maximum(np.einsum("ja,jab,jb->j", random, excess[position], random), 0))


def with_robust_bands(
    table: pd.DataFrame, target: Target, sandwich: Sandwich | None, level: float | None
) -> pd.DataFrame:
    """A typical subject gets the interval of xᵀβ. Any other's band widens by its excess."""
    if sandwich is None or level is None:
        return table
    fixed = target.rows.matrices["location"].fixed
    complete = target.rows.complete
    excess = _excess_of_effects(target)
    interval = None
    if coefficients := sandwich.get("location"):
        contrasts = fixed @ coefficients.basis
        interval = coefficients.interval(contrasts, level)
        excess += np.maximum(interval.sd**2 - coefficients.posterior_variance(contrasts), 0)
    has_no_effects = target.kind == "typical" or not target.model.blocks
    normal_quantile = stats.norm.ppf(interval_orders(level)[1])

    table = table.copy()
    for name in fitted_columns(target.model.design):
        if f"{name}_lower" not in table:
            continue
        estimate = table[name].to_numpy()[complete]
        for column, sign in ((f"{name}_lower", -1), (f"{name}_upper", 1)):
            bound = table[column].to_numpy(copy=True)
            if has_no_effects and interval:
                bound[complete] = estimate + (interval.below if sign < 0 else interval.above)
            else:
                width = np.hypot(bound[complete] - estimate, normal_quantile * np.sqrt(excess))
                bound[complete] = estimate + sign * width
            table[column] = bound
    return table
