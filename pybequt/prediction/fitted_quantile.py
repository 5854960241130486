"""With a given τ: the columns that hold the fitted quantile, and its calibration."""

from dataclasses import replace

from pybequt.design import Design
from pybequt.design.transformation import Transformation
from pybequt.prediction.quantities import quantile_name
from pybequt.prediction.subjects import Target
from pybequt.uncertainty.choice import Uncertainty
from pybequt.uncertainty.own_quantile import location_sd


def fitted_columns(design: Design, transformation: Transformation | None = None) -> list[str]:
    """The columns of `predict` that are the quantile of the given τ."""
    tau = design.specification.tau
    if not isinstance(tau, float):
        return ["mu", "mode"]
    tau = transformation.order_of(tau) if transformation else tau
    return [quantile_name(tau), "mu", "mode", *(["median"] if tau == 0.5 else [])]


def calibrated(target: Target, uncertainty: Uncertainty) -> Target:
    """Its location at its `means` is the quantile that a share τ of new values lie below."""
    means = uncertainty.corrected(target.means, target.draws)
    if target.subject is None:
        return replace(target, means=means)
    matrices = target.rows.matrices
    shift = uncertainty.own_quantile.shift * location_sd(target.draws, matrices, target.subject)
    location = replace(matrices["location"], offset=matrices["location"].offset + shift)
    rows = replace(target.rows, matrices=matrices | {"location": location})
    return replace(target, means=means, rows=rows)
