"""The approximation for the event part: a Weibull regression on the estimated marker."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from pybequt.design import Survival
from pybequt.model import hazard
from pybequt.preliminary.approximation import Approximation
from pybequt.priors.resolved import ResolvedPriors
from pybequt.support.arrays import Array, matrix_root


@dataclass(frozen=True)
class SurvivalApproximation:
    """(γ, association, log shape) = mean + root @ standard normals."""

    mean: Array
    root: Array


def approximate_survival(
    survival: Survival, priors: ResolvedPriors, approximation: Approximation
) -> SurvivalApproximation:
    columns = _risk_columns(survival, approximation)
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
        fit = hazard.log_likelihood(survival.follow_up, survival.event, shape, columns @ values)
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
    return SurvivalApproximation(parameters(best), jacobian @ matrix_root(covariance))


def _risk_columns(survival: Survival, approximation: Approximation) -> Array:
    """Subjects × hazard times × (covariates, then what the association multiplies)."""
    location = approximation.workspace.parts["location"]
    marker = (approximation.effects[:, location.effects] @ location.random_basis.T)[:, None]
    if survival.marker is not None:
        n, beta = (
            len(marker),
            location.fixed_basis @ approximation.coefficients[location.coefficients],
        )
        random = survival.marker.random.reshape(n, -1, marker.shape[-1])
        marker = (survival.marker.fixed @ beta).reshape(n, -1, 1) + random @ marker.transpose(
            0, 2, 1
        )
    covariates = np.repeat(survival.covariates[:, None], marker.shape[1], axis=1)
    return np.concatenate([covariates, marker], axis=2)
