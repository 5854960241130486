"""Damped Fisher scoring for coefficients and effects, alternating with EM for covariances."""

from dataclasses import dataclass, replace

import numpy as np

from pybequt.arrays import Array, Values, block_slices
from pybequt.design import Design
from pybequt.preliminary.scores import RowScores, row_scores
from pybequt.preliminary.workspace import Workspace, build_workspace
from pybequt.priors.resolved import CovariancePrior, ResolvedPriors

_STEPS = 80
_LOGISTIC_VARIANCE = np.pi**2 / 3


@dataclass(frozen=True)
class Approximation:
    """A Gaussian over all coefficients and effects, in the columns of `workspace`.

    Given coefficients that are `d` from their mean, subject i's effects have the mean
    `effects[i] + response[i] @ d` and the covariance `effect_covariance[i]`.
    """

    workspace: Workspace
    coefficients: Array
    coefficient_covariance: Array
    effects: Array
    response: Array
    effect_covariance: Array
    covariances: Values

    def predictors(self) -> Values:
        subject = self.workspace.subject
        return {
            name: part.rows.offset
            + part.rows.fixed @ self.coefficients[part.coefficients]
            + np.einsum("jk,jk->j", part.rows.random, self.effects[subject, part.effects])
            for name, part in self.workspace.parts.items()
        }

    def marginal_effect_covariance(self) -> Array:
        shared = self.response @ self.coefficient_covariance @ self.response.transpose(0, 2, 1)
        return np.asarray(self.effect_covariance + shared)


def approximate(design: Design, priors: ResolvedPriors) -> Approximation:
    current = _least_squares_start(build_workspace(design))
    for step in range(_STEPS):
        scores = row_scores(current.workspace.y, current.predictors(), _row_covariances(current))
        current = _scoring_step(current, scores, priors, damping=0.7 if step < _STEPS // 2 else 0.4)
        current = replace(current, covariances=_updated_covariances(current, design, priors))
    return current


def _least_squares_start(workspace: Workspace) -> Approximation:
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


def _row_covariances(current: Approximation) -> dict[tuple[str, str], Array]:
    parts, subject = current.workspace.parts, current.workspace.subject
    pairs = [("location", "location"), ("scale", "scale"), ("location", "skewness")]
    covariances = {}
    for one, other in (pair for pair in pairs if pair[1] in parts):
        left, right = parts[one], parts[other]
        block = current.effect_covariance[:, left.effects, right.effects]
        total = np.zeros(len(subject))
        for k, column in enumerate(left.rows.random.T):
            total += column * np.einsum("jl,jl->j", block[subject, k], right.rows.random)
        if not block.size and one == other:
            fixed = left.rows.fixed
            shared = current.coefficient_covariance[left.coefficients, left.coefficients]
            total = np.einsum("jk,jk->j", fixed @ shared, fixed)
        covariances[one, other] = total
    return covariances


def _scoring_step(
    current: Approximation, scores: RowScores, priors: ResolvedPriors, damping: float
) -> Approximation:
    """One Newton step, with each subject's effects eliminated so the cost is linear in subjects."""
    workspace, parts = current.workspace, current.workspace.parts
    n, q, p = current.response.shape
    shared, cross, own = np.zeros((p, p)), np.zeros((n, q, p)), np.zeros((n, q, q))
    mirrored = {(b, a): weight for (a, b), weight in scores.information.items()}
    for (one, other), weight in (scores.information | mirrored).items():
        left, right = parts[one], parts[other]
        shared[left.coefficients, right.coefficients] = (
            left.rows.fixed.T * weight
        ) @ right.rows.fixed
        for k, column in enumerate(left.rows.random.T, left.effects.start):
            weighted = (column * weight)[:, None]
            cross[:, k, right.coefficients] = workspace.by_subject(weighted * right.rows.fixed)
            own[:, k, right.effects] = workspace.by_subject(weighted * right.rows.random)

    shared_score, own_score = np.zeros(p), np.zeros((n, q))
    for name, part in parts.items():
        prior_score, prior_information = _coefficient_prior(current, name, priors)
        shared_score[part.coefficients] = part.rows.fixed.T @ scores.score[name] + prior_score
        shared[part.coefficients, part.coefficients] += prior_information
        precision = np.linalg.inv(current.covariances[name])
        own[:, part.effects, part.effects] += precision
        own_score[:, part.effects] = workspace.by_subject(
            part.rows.random * scores.score[name][:, None]
        )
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


def _updated_covariances(current: Approximation, design: Design, priors: ResolvedPriors) -> Values:
    uncertainty = current.marginal_effect_covariance().sum(axis=0)
    squares = current.effects.T @ current.effects + uncertainty
    updated = {}
    for name, part in current.workspace.parts.items():
        own = squares[part.effects, part.effects]
        updated[name] = _LOGISTIC_VARIANCE * np.eye(len(own))
        if prior := priors.covariances.get(name):
            basis = np.linalg.solve(part.random_basis, prior.basis)
            scale = expected_scale(
                prior, basis.T @ np.linalg.inv(current.covariances[name]) @ basis
            )
            total = (own + (basis * scale) @ basis.T) / (len(current.effects) + prior.df)
            for block in block_slices(design.parts[name].blocks):
                updated[name][block, block] = total[block, block]
    return updated


def expected_scale(prior: CovariancePrior, precision: Array) -> Array:
    """The Wishart scale expected given a precision matrix in the prior's basis."""
    if prior.hyper_shape is None:
        return prior.scale
    rate = 1 + prior.scale * np.diag(precision) / 2
    return np.asarray(prior.scale * (prior.hyper_shape + prior.df / 2) / rate)
