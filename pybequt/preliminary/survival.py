"""The approximation for the event part: a Weibull regression on the estimated marker."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import minimize

from pybequt.design import Survival
from pybequt.model import hazard
from pybequt.model.model import Model
from pybequt.preliminary.approximation import Approximation
from pybequt.priors.resolved import ResolvedPriors
from pybequt.support.arrays import Array, Values, matrix_root


@dataclass(frozen=True)
class SurvivalApproximation:
    """For each cause in turn: γ, association, any spline's entries, and log shape.

    That vector is mean + root @ standard normals. The spline's entries are its coefficients in
    units of their sd, and then the log of that sd.
    """

    mean: Array
    root: Array


def approximate_survival(
    survival: Survival, priors: ResolvedPriors, approximation: Approximation
) -> SurvivalApproximation:
    columns, count = _risk_columns(survival, approximation), survival.spline.shape[-1]
    means, roots = [], []
    for cause in range(1, survival.causes + 1):
        mean, root = _weibull_regression(survival, survival.event == cause, priors, columns)
        if count:
            # The chains start near the Weibull.
            order = np.r_[: len(mean) - 1, len(mean) : len(mean) + count + 1, len(mean) - 1]
            mean = np.r_[mean, np.zeros(count), np.log(0.3)][order]
            root = block_diag(root, 0.3 * np.eye(count + 1))[order]
        means.append(mean)
        roots.append(root)
    return SurvivalApproximation(np.concatenate(means), block_diag(*roots))


def hazard_parameters(model: Model, vector: Array) -> Values:
    """A vector in that order, with any leading axes, as the model's parameters."""
    own = {p.name: p for p in model.population if p.part == "survival"}
    by_cause = vector.reshape(*vector.shape[:-1], own["shape"].shape[0], -1)
    first, last = own["association"].prior_offset, own["association"].shape[-1]
    values = {
        "gamma": by_cause[..., :first],
        "association": by_cause[..., first : first + last],
        "shape": np.exp(by_cause[..., -1:]),
    }
    if "spline" in own:
        values["spline_sd"] = np.exp(by_cause[..., -2:-1])
        values["spline"] = by_cause[..., first + last : -2] * values["spline_sd"]
    return {name: values[name].reshape(*vector.shape[:-1], *p.shape) for name, p in own.items()}


def hazard_vector(point: Values) -> Array:
    """The inverse of `hazard_parameters`, for one point."""
    shape = point["shape"][:, None]
    pieces = [point[name].reshape(len(shape), -1) for name in ("gamma", "association")]
    if "spline" in point:
        sd = point["spline_sd"][:, None]
        pieces += [point["spline"].reshape(len(shape), -1) / sd, np.log(sd)]
    return np.hstack([*pieces, np.log(shape)]).ravel()


def _weibull_regression(
    survival: Survival, event: Array, priors: ResolvedPriors, columns: Array
) -> tuple[Array, Array]:
    prior, shape_prior = priors.coefficients["survival"], priors.gammas["shape"]
    # Search over centred columns of unit size, with time in units of the mean follow-up.
    spreads = np.concatenate([[1.0], columns.std(axis=(0, 1))[1:]])
    basis = np.diag(1 / np.where(spreads > 0, spreads, 1.0))
    basis[0, 1:] = -columns.mean(axis=(0, 1))[1:] * np.diag(basis)[1:]
    log_unit = np.log(survival.follow_up.mean())

    def parameters(search: Array) -> Array:
        values = np.append(basis @ search[:-1], search[-1])
        values[0] -= np.exp(search[-1]) * log_unit
        return values

    def loss(search: Array) -> float:
        values, shape = parameters(search)[:-1], np.asarray(np.exp(search[-1]))
        risk = columns @ values
        fit = hazard.log_likelihood(survival.entry, survival.follow_up, event, shape, risk)
        distance = np.linalg.solve(prior.root, values - prior.mean - priors.per_shape * shape)
        log_prior = (
            shape_prior.shape * search[-1] - shape_prior.rate * shape - distance @ distance / 2
        )
        return -float(fit.sum() + log_prior)

    size = len(basis) + 1
    bounds = [(-30, 30)] * (size - 1) + [(-3, 3)]
    best = minimize(loss, np.zeros(size), method="L-BFGS-B", bounds=bounds).x
    steps = 1e-3 * np.eye(size)
    hessian = np.zeros((size, size))
    for one, other in itertools.product((1, -1), repeat=2):
        losses = [[loss(best + one * a + other * b) for a in steps] for b in steps]
        hessian += one * other * np.array(losses) / 4e-6
    curvatures, directions = np.linalg.eigh(hessian)
    covariance = (directions / np.maximum(curvatures, 0.1)) @ directions.T
    jacobian = np.array([parameters(best + a) - parameters(best - a) for a in steps]).T / 2e-3
    return parameters(best), jacobian @ matrix_root(covariance)


def _risk_columns(survival: Survival, approximation: Approximation) -> Array:
    """Subjects × hazard times × (covariates, then what the association multiplies)."""
    n, features = len(survival.event), []
    for feature in survival.features:
        part, rows = approximation.workspace.parts[feature.part], feature.rows
        effects = approximation.effects[:, part.effects] @ part.random_basis.T
        coefficients = part.fixed_basis @ approximation.coefficients[part.coefficients]
        random = rows.random.reshape(n, len(rows.offset) // n, effects.shape[1])
        features.append((rows.fixed @ coefficients).reshape(n, -1, 1) + random @ effects[..., None])
    marker = np.concatenate(np.broadcast_arrays(*features), axis=2)
    covariates = np.repeat(survival.covariates[:, None], marker.shape[1], axis=1)
    return np.concatenate([covariates, marker], axis=2)
