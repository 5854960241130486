"""Damped Fisher scoring for coefficients and effects, alternating with EM for covariances."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pybequt.design import Design
from pybequt.model import censoring
from pybequt.model.families.family import Pairs, RowScores
from pybequt.preliminary.approximation import Approximation
from pybequt.preliminary.covariances import em_step
from pybequt.preliminary.workspace import Workspace
from pybequt.priors.resolved import ResolvedPriors
from pybequt.support.arrays import Array

STEPS = 80


class Quadratic(NamedTuple):
    """The log-likelihood's information and score, for coefficients and each subject's effects."""

    shared: Array
    cross: Array
    own: Array
    shared_score: Array
    own_score: Array


def scoring_step(
    current: Approximation, design: Design, priors: ResolvedPriors, is_early: bool
) -> Approximation:
    likelihood = quadratic(current.workspace, smoothed_scores(current))
    current = newton_step(current, likelihood, priors, 0.7 if is_early else 0.4)
    return replace(current, covariances=em_step(current, design, priors))


def least_squares_start(workspace: Workspace) -> Approximation:
    location, scale = workspace.parts["location"], workspace.parts["scale"]
    n, p, q = len(workspace.starts), location.coefficients.stop, location.effects.stop
    coefficients = np.zeros(p)
    coefficients[location.coefficients] = location.rows.fixed.T @ workspace.y / len(workspace.y)
    spread = np.sqrt(
        np.mean((workspace.y - location.rows.fixed @ coefficients[location.coefficients]) ** 2)
    )
    coefficients[scale.coefficients] = np.log(spread / 2) * scale.rows.fixed.mean(axis=0)
    covariances = {
        name: np.eye(part.rows.random.shape[1]) * (spread**2 if name == "location" else 0.1)
        for name, part in workspace.parts.items()
    }
    uncertainty = np.zeros((n, q, q))
    uncertainty[:, location.effects, location.effects] = covariances["location"] / 20
    return Approximation(
        workspace,
        coefficients,
        np.zeros((p, p)),
        np.zeros((n, q)),
        np.zeros((n, q, p)),
        uncertainty,
        covariances,
    )


def predictor_covariances(current: Approximation) -> Pairs:
    """How uncertain each row's predictors are, for the pairs of parts that smoothing needs."""
    parts, matrices = current.workspace.parts, current.workspace.effect_matrices
    pairs = [("location", "location"), ("scale", "scale"), ("location", "skewness")]
    covariances = {}
    for one, other in (pair for pair in pairs if pair[1] in parts):
        left, right = parts[one], parts[other]
        block = current.effect_covariance[:, left.effects, right.effects]
        stacked = block.reshape(matrices[one].shape[1], block.shape[2])
        total = np.einsum("jl,jl->j", matrices[one] @ stacked, right.rows.random)
        if not block.size and one == other:
            fixed = left.rows.fixed
            shared = current.coefficient_covariance[left.coefficients, left.coefficients]
            total = np.einsum("jk,jk->j", fixed @ shared, fixed)
        covariances[one, other] = total + current.workspace.blur.get(one, 0) * (one == other)
    return covariances


def smoothed_scores(current: Approximation) -> RowScores:
    own, covariances = current.workspace, predictor_covariances(current)
    return censoring.smoothed_scores(own.family, own.y, own.side, current.predictors(), covariances)


def quadratic(workspace: Workspace, scores: RowScores) -> Quadratic:
    parts, last = workspace.parts, workspace.parts["location"]
    n, q, p = len(workspace.starts), last.effects.stop, last.coefficients.stop
    shared, cross, own = np.zeros((p, p)), np.zeros((n, q, p)), np.zeros((n, q, q))
    shared_score, own_score = np.zeros(p), np.zeros((n, q))
    mirrored = {(b, a): weight for (a, b), weight in scores.information.items()}
    for (one, other), weight in (scores.information | mirrored).items():
        left, right = parts[one], parts[other]
        fixed, random = (
            np.einsum("j,jk->jk", weight, c) for c in (right.rows.fixed, right.rows.random)
        )
        shared[left.coefficients, right.coefficients] = left.rows.fixed.T @ fixed
        cross[:, left.effects, right.coefficients] = workspace.effect_sums(one, fixed)
        own[:, left.effects, right.effects] = workspace.effect_sums(one, random)
    for name, part in parts.items():
        shared_score[part.coefficients] = scores.score[name] @ part.rows.fixed
        own_score[:, part.effects] = workspace.effect_sums(name, scores.score[name])
    return Quadratic(shared, cross, own, shared_score, own_score)


def newton_step(
    current: Approximation, likelihood: Quadratic, priors: ResolvedPriors, damping: float
) -> Approximation:
    """Each subject's effects are eliminated first, so the cost is linear in subjects."""
    parts = current.workspace.parts
    shared, cross, own, shared_score, own_score = (values.copy() for values in likelihood)
    for name, part in parts.items():
        prior_score, prior_information = _coefficient_prior(current, name, priors)
        shared_score[part.coefficients] += prior_score
        shared[part.coefficients, part.coefficients] += prior_information
        precision = np.linalg.inv(current.covariances[name])
        own[:, part.effects, part.effects] += precision
        own_score[:, part.effects] -= current.effects[:, part.effects] @ precision

    effect_covariance = _inverse(own)
    response = -effect_covariance @ cross
    covariance = _inverse(shared + np.einsum("iqa,iqb->ab", cross, response, optimize=True))
    shared_step = covariance @ (shared_score + np.einsum("iqp,iq->p", response, own_score))
    # Steps on the log and logit scales are capped: one outlier can ask for any size.
    bounded_coefficients = slice(parts["location"].coefficients.start)
    shared_step *= damping / max(1.0, np.abs(shared_step[bounded_coefficients]).max(initial=0))
    own_step = (
        damping * np.einsum("iab,ib->ia", effect_covariance, own_score) + response @ shared_step
    )
    largest = np.abs(own_step[:, : parts["location"].effects.start]).max(axis=1, initial=0.5)
    return replace(
        current,
        coefficients=current.coefficients + shared_step,
        coefficient_covariance=covariance,
        effects=current.effects + own_step * (0.5 / largest)[:, None],
        response=response,
        effect_covariance=effect_covariance,
    )


def _inverse(information: Array) -> Array:
    """Invert with a unit diagonal, since the location's entries carry the response's units."""
    size = np.sqrt(np.einsum("...kk->...k", information))
    outer = size[..., :, None] * size[..., None, :]
    inverse = np.linalg.inv(information / outer + 1e-12 * np.eye(size.shape[-1])) / outer
    return np.asarray((inverse + np.swapaxes(inverse, -1, -2)) / 2)


def _coefficient_prior(
    current: Approximation, name: str, priors: ResolvedPriors
) -> tuple[Array, Array]:
    part = current.workspace.parts[name]
    value = part.fixed_basis @ current.coefficients[part.coefficients]
    if name in priors.coefficients:
        prior = priors.coefficients[name]
        standardise = np.linalg.solve(prior.root, part.fixed_basis)
        distance = np.linalg.solve(prior.root, prior.mean - value)
        return standardise.T @ distance, standardise.T @ standardise
    if not len(value):
        return value, np.zeros((0, 0))
    pull = priors.gammas["sigma"].rate * np.exp(value)
    return priors.gammas["sigma"].shape - pull, pull[None]
