"""A model's smooths, as `kernels/smooths.py` takes them, from the preliminary fit."""

import numpy as np

from pybequt.engines.numba.coordinates import Coordinates
from pybequt.engines.numba.kernels.arrays import SmoothArrays
from pybequt.engines.numba.kernels.buffers import Buffer
from pybequt.engines.numba.kernels.sparse import sparse_rows
from pybequt.preliminary import Approximation
from pybequt.priors.resolved import SMOOTH_DF, ResolvedPriors
from pybequt.support.arrays import Array

# Curves by level are nearly independent, and this much of a direction is not worth following.
_NEGLIGIBLE = 0.01


def _directions(from_theta: Array, with_theta: Array, by_level: bool) -> Array:
    """θ's regression on the penalised coefficients. Any D with from_theta·Dᵀ = I is as right."""
    directions = np.linalg.solve(with_theta @ from_theta.T, with_theta)
    if by_level:
        # In the penalised coefficients' own columns, that condition leaves only rounding to drop.
        least = np.where(from_theta.any(axis=0), 1e-11, _NEGLIGIBLE)
        directions[np.abs(directions) < least * np.abs(directions).max(axis=1, keepdims=True)] = 0
    return np.asarray(directions)


def build_smooths(
    coordinates: Coordinates, priors: ResolvedPriors, approximation: Approximation
) -> SmoothArrays:
    layout = coordinates.layout
    mean = coordinates.from_working(approximation.coefficients)
    covariance = coordinates.from_working(
        coordinates.from_working(approximation.coefficient_covariance).T
    )
    rotated = [np.zeros((0, layout.n_coefficients))]
    places: list[int] = []
    scales: list[float] = []
    prior_sds: list[float] = []
    for part in coordinates.model.design.smooth_parts:
        to_user = coordinates.fixed_basis[coordinates.workspace.parts[part.name].coefficients]
        for curve in part.fixed.curves:
            penalised = to_user[curve.penalised]
            rotated.append(np.linalg.eigh(penalised @ covariance @ penalised.T)[1].T @ penalised)
        scales.extend(priors.smooth_scales[part.name])
        name = part.predictor.smooth_sd
        places.extend(layout.places(name).ravel())
        prior_sds.extend(part.fixed.by_penalised_column(coordinates.workspace.auxiliary[name]))

    ends = np.cumsum([len(of_curve) for of_curve in rotated])
    from_theta = np.vstack(rotated)
    with_theta = from_theta @ covariance
    variances = np.diag(with_theta @ from_theta.T)
    by_level = any(part.fixed.has_curves_by_level for part in coordinates.model.design.smooth_parts)
    prior_precision = np.array(prior_sds) ** -2
    information = np.maximum(1 / variances - prior_precision, 0)
    return SmoothArrays(
        moves_sds=int(bool(places) and coordinates.moving == slice(None)),
        prior_df=SMOOTH_DF,
        log_sd=Buffer(np.array(places, dtype=int)),
        prior_scale=Buffer(np.array(scales)),
        starts=Buffer(ends[:-1]),
        stops=Buffer(ends[1:]),
        from_theta=sparse_rows(from_theta),
        direction=sparse_rows(_directions(from_theta, with_theta, by_level)),
        information=Buffer(information),
        linear_term=Buffer(from_theta @ mean * (information + prior_precision)),
        usual_mean=Buffer(from_theta @ mean),
        usual_sd=Buffer((information + prior_precision) ** -0.5),
    )
