"""A weighted fit's draws, stretched so that their covariance is the sandwich's.

With weights and no given τ, every quantity depends on several parts at once, so its band comes
from these draws.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from pybequt.assessment.cluster_scores import cluster_scores, penalty_root
from pybequt.posterior.posterior import Posterior
from pybequt.support.arrays import Array, matrix_root


def _stretched(draws: Array, meat: Array) -> Array:
    """From the covariance C to C·meat·C, by the least change in units of the posterior's sds."""
    mean = draws.mean(axis=0)
    root = matrix_root(np.atleast_2d(np.cov(draws.T)))
    factors, axes = np.linalg.eigh(root.T @ meat @ root)
    stretch = axes * np.sqrt(np.maximum(factors, 0)) @ axes.T
    return np.asarray(mean + np.linalg.solve(root, (draws - mean).T).T @ stretch @ root.T)


def with_sandwich_covariance(posterior: Posterior) -> Posterior:
    """Of a model without random effects or autocorrelation."""
    design = posterior.design
    layout = posterior.model.auxiliary
    values = posterior.population_sample(None)
    parts = [part for part in design.parts.values() if part.fixed_terms]
    bases = [design.fixed_basis(part.name) for part in parts]
    names = [part.symbols.coefficients for part in parts]
    auxiliary = layout.to_vectors(values)
    of_errors = auxiliary[:, : layout.n_of_measurements]
    columns = [np.linalg.solve(b, values[name].T).T for b, name in zip(bases, names, strict=True)]

    scores = cluster_scores(posterior).centred_scores
    penalties = [penalty_root(posterior, part, b) for part, b in zip(parts, bases, strict=True)]
    penalty = block_diag(*penalties, np.zeros((0, of_errors.shape[1])))
    draws = _stretched(np.hstack([*columns, of_errors]), scores.T @ scores + penalty.T @ penalty)

    *columns, of_errors[:] = np.split(draws, np.cumsum([len(basis) for basis in bases]), axis=1)
    values |= layout.to_values(auxiliary)
    values |= {n: c @ basis.T for n, c, basis in zip(names, columns, bases, strict=True)}
    earlier = posterior.draws.population
    population = {name: values[name].reshape(earlier[name].shape) for name in earlier}
    return replace(posterior, draws=replace(posterior.draws, population=population))
