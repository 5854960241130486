"""Bands of a given τ's quantile that hold where the AL is only a working likelihood."""

import numpy as np
import pandas as pd
import scipy

from pybequt.assessment.sandwich import RobustCoefficients, Sandwich
from pybequt.design import Design
from pybequt.design.transformation import Transformation
from pybequt.model.predictors import predictors
from pybequt.posterior.summaries import interval_orders
from pybequt.prediction.quantities import quantile_name
from pybequt.prediction.subjects import Target
from pybequt.specification import SYMBOLS
from pybequt.support.arrays import Array, matrix_root, products_by_level


def fitted_columns(design: Design, transformation: Transformation | None = None) -> list[str]:
    """The columns of `predict` that are the quantile of the given τ."""
    tau = design.specification.tau
    if not isinstance(tau, float):
        return ["mu", "mode"]
    tau = transformation.order_of(tau) if transformation else tau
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


def robust_contrasts(
    table: pd.DataFrame,
    draws: Array,
    target: Target,
    quantity: str,
    sandwich: Sandwich,
    level: float,
    ratio: bool,
) -> pd.DataFrame:
    """A contrast's regression on the coefficients gets their robust interval.

    Whatever that leaves, such as a subject's own effects, adds its posterior variance.
    """
    part = "scale" if quantity == "sigma" else "location"
    coefficients = sandwich.get(part)
    on_logs = ratio and (draws > 0).all()
    draws = np.log(draws) if on_logs else draws
    if coefficients is None or not np.isfinite(draws).all():
        return table
    columns = np.linalg.solve(coefficients.basis, target.draws[SYMBOLS[part].coefficients].T).T
    columns -= columns.mean(axis=0)
    deviations = draws - draws.mean(axis=0)
    gradients = np.linalg.lstsq(columns, deviations)[0].T
    interval = coefficients.interval(gradients, level)
    upper_order = interval_orders(level)[1]
    rest = scipy.stats.norm.ppf(upper_order) * (deviations - columns @ gradients.T).std(axis=0)

    estimate = np.log(table["estimate"]) if on_logs else table["estimate"]
    lower = estimate - np.hypot(interval.below, rest)
    upper = estimate + np.hypot(interval.above, rest)
    student = scipy.stats.t(coefficients.degrees(gradients))
    null = float(ratio and not on_logs)
    score = (upper + lower - 2 * null) / (upper - lower) * student.ppf(upper_order)
    p_greater = np.where(upper > lower, student.cdf(score), table["p_greater"])
    lower, upper = np.exp([lower, upper]) if on_logs else (lower, upper)
    return table.assign(lower=lower, upper=upper, p_greater=p_greater)


def _with_robust_sigma(
    table: pd.DataFrame, target: Target, scale: RobustCoefficients, level: float
) -> None:
    """On the scale of log σ, as for the location below."""
    contrasts = target.rows.matrices["scale"].fixed @ scale.basis
    interval = scale.interval(contrasts, level)
    excess = np.maximum(interval.sd**2 - scale.posterior_variance(contrasts), 0)
    widening = scipy.stats.norm.ppf(interval_orders(level)[1]) * np.sqrt(excess)
    complete = target.rows.complete
    estimate = table["sigma"].to_numpy()[complete]
    for column, reach in (("sigma_lower", interval.below), ("sigma_upper", interval.above)):
        if target.subject is not None:
            posterior_reach = np.log(table[column].to_numpy()[complete] / estimate)
            reach = np.sign(reach) * np.hypot(posterior_reach, widening)
        table.loc[complete, column] = estimate * np.exp(reach)


def with_robust_bands(
    table: pd.DataFrame,
    target: Target,
    sandwich: Sandwich | None,
    level: float | None,
    transformation: Transformation | None = None,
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
    normal_quantile = scipy.stats.norm.ppf(interval_orders(level)[1])

    table = table.copy()
    if "scale" in sandwich and "sigma_lower" in table:
        _with_robust_sigma(table, target, sandwich["scale"], level)
    forward = transformation.forward if transformation else np.asarray
    inverse = transformation.inverse if transformation else np.asarray
    for name in fitted_columns(target.model.design, transformation):
        band = [f"{name}_lower", f"{name}_upper"]
        if band[0] not in table:
            continue
        estimate = forward(table[name].to_numpy()[complete])
        if has_no_effects and interval:
            reach = np.array([interval.below, interval.above])
        else:
            ends = np.sort(forward(table[band].to_numpy()[complete].T), axis=0)
            reach = np.hypot(ends - estimate, normal_quantile * np.sqrt(excess))
            reach[0] *= -1
        table.loc[complete, band] = np.sort(inverse(estimate + reach), axis=0).T
    return table
