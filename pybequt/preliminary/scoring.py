"""Damped Fisher scoring for coefficients and effects, alternating with EM for covariances."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pybequt.design import Design, Part
from pybequt.model import censoring
from pybequt.model.families.family import Pairs, RowScores
from pybequt.preliminary.approximation import Approximation
from pybequt.preliminary.covariances import em_step
from pybequt.preliminary.smoothing import prior_given_sds, smoothing_step
from pybequt.preliminary.workspace import WorkingPart, Workspace
from pybequt.priors.resolved import ResolvedPriors
from pybequt.support.arrays import Array

STEPS = 80
_ORTHOGONAL = 1e-3
_RIDGE = 0.3


class Quadratic(NamedTuple):
    """The log-likelihood's information and score, for coefficients and each subject's effects."""

    coefficient_information: Array
    cross_information: Array
    effect_information: Array
    coefficient_score: Array
    effect_score: Array


def scoring_step(
    current: Approximation, design: Design, priors: ResolvedPriors, is_early: bool
) -> Approximation:
    likelihood = quadratic(current.workspace, smoothed_scores(current))
    if design.smooth_parts and current.coefficient_covariance.any():
        current = current.with_auxiliary(smoothing_step(current, design, priors))
    current = newton_step(current, likelihood, design, priors, 0.7 if is_early else 0.4)
    return replace(current, covariances=em_step(current, design, priors))


def _least_squares(part: WorkingPart, mean_products: Array) -> Array:
    """On orthonormal columns, the coefficients are their mean products with the response.

    Curves by level overlap the columns before them. They could interpolate, and so get a ridge.
    """
    if not part.has_curves_by_level:
        return mean_products
    columns = part.rows.fixed
    squares = columns.T @ columns / len(columns)
    overlaps = np.abs(np.tril(squares, -1)).max(axis=1, initial=0) > _ORTHOGONAL
    ridge = _RIDGE * np.maximum.accumulate(overlaps)
    return np.asarray(np.linalg.solve(squares + np.diag(ridge), mean_products))


def least_squares_start(workspace: Workspace) -> Approximation:
    location = workspace.parts["location"]
    scale = workspace.parts["scale"]
    n, q, p = workspace.sizes
    coefficients = np.zeros(p)
    products = location.rows.fixed.T @ workspace.y / len(workspace.y)
    coefficients[location.coefficients] = _least_squares(location, products)
    residuals = workspace.y - location.rows.fixed @ coefficients[location.coefficients]
    member = workspace.response.member
    by_response = [True] if member is None else [member == k for k in range(member.max() + 1)]
    variances = np.zeros(location.rows.random.shape[1])
    for is_own in (np.broadcast_to(rows, len(residuals)) for rows in by_response):
        spread = np.sqrt(np.mean(residuals[is_own] ** 2))
        own_columns = scale.rows.fixed * is_own[:, None]
        constant = _least_squares(scale, own_columns.mean(axis=0))
        coefficients[scale.coefficients] += np.log(spread / 2) * constant
        # Its orthonormal columns have all their squares in its own rows.
        has_column = (location.rows.random[is_own] ** 2).sum(axis=0) > len(residuals) / 2
        variances[has_column] = spread**2 * is_own.mean()
    covariances = {
        name: np.eye(part.rows.random.shape[1]) * (variances if name == "location" else 0.1)
        for name, part in workspace.parts.items()
    }
    effect_covariance = np.zeros((n, q, q))
    effect_covariance[:, location.effects, location.effects] = covariances["location"] / 20
    return Approximation(
        workspace,
        coefficients,
        coefficient_covariance=np.zeros((p, p)),
        effects=np.zeros((n, q)),
        effect_slopes=np.zeros((n, q, p)),
        effect_covariance=effect_covariance,
        covariances=covariances,
    )


def predictor_covariances(current: Approximation) -> Pairs:
    """How uncertain each row's predictors are, for the pairs of parts that smoothing needs."""
    parts = current.workspace.parts
    pairs = [("location", "location"), ("scale", "scale"), ("location", "skewness")]
    covariances = {}
    for one, other in pairs:
        if other not in parts:
            continue
        left = parts[one]
        right = parts[other]
        block = current.effect_covariance[:, left.effects, right.effects]
        if block.size or one != other:
            total = np.einsum("jl,jl->j", left.effect_matrix.times(block), right.rows.random)
        else:
            fixed = left.rows.fixed
            shared = current.coefficient_covariance[left.coefficients, left.coefficients]
            total = np.einsum("jk,jk->j", fixed @ shared, fixed)
        of_other_factors = current.workspace.offset_variance.get(one, 0) if one == other else 0
        covariances[one, other] = total + of_other_factors
    return covariances


def smoothed_scores(current: Approximation) -> RowScores:
    workspace = current.workspace
    response = workspace.response
    score, information = censoring.smoothed_scores(
        workspace.family, response, current.predictors(), predictor_covariances(current)
    )
    return RowScores(
        {part: response.weighted(by_row) for part, by_row in score.items()},
        {pair: response.weighted(by_row) for pair, by_row in information.items()},
    )


def quadratic(workspace: Workspace, scores: RowScores) -> Quadratic:
    n, q, p = workspace.sizes
    coefficient_information = np.zeros((p, p))
    cross_information = np.zeros((n, q, p))
    effect_information = np.zeros((n, q, q))
    mirrored = {(b, a): weight for (a, b), weight in scores.information.items()}
    for (one, other), weight in (scores.information | mirrored).items():
        left = workspace.parts[one]
        right = workspace.parts[other]
        fixed = np.einsum("j,jk->jk", weight, right.rows.fixed)
        coefficient_information[left.coefficients, right.coefficients] = left.rows.fixed.T @ fixed
        if left.rows.random.size:
            random = np.einsum("j,jk->jk", weight, right.rows.random)
            cross_information[:, left.effects, right.coefficients] = left.effect_matrix.sums(fixed)
            effect_information[:, left.effects, right.effects] = left.effect_matrix.sums(random)

    coefficient_score = np.zeros(p)
    effect_score = np.zeros((n, q))
    for name, part in workspace.parts.items():
        coefficient_score[part.coefficients] = scores.score[name] @ part.rows.fixed
        effect_score[:, part.effects] = part.effect_matrix.sums(scores.score[name])
    return Quadratic(
        coefficient_information,
        cross_information,
        effect_information,
        coefficient_score,
        effect_score,
    )


def _with_priors(
    likelihood: Quadratic, current: Approximation, design: Design, priors: ResolvedPriors
) -> Quadratic:
    posterior = Quadratic(*(values.copy() for values in likelihood))
    for name, part in current.workspace.parts.items():
        prior_score, prior_information = _coefficient_prior(current, design.parts[name], priors)
        posterior.coefficient_score[part.coefficients] += prior_score
        posterior.coefficient_information[part.coefficients, part.coefficients] += prior_information
        if part.rows.random.size:
            precision = np.linalg.inv(current.covariances[name])
            posterior.effect_information[:, part.effects, part.effects] += precision
            posterior.effect_score[:, part.effects] -= current.effects[:, part.effects] @ precision
    return posterior


def newton_step(
    current: Approximation,
    likelihood: Quadratic,
    design: Design,
    priors: ResolvedPriors,
    damping: float,
) -> Approximation:
    """Each subject's effects are eliminated first, so the cost is linear in subjects."""
    posterior = _with_priors(likelihood, current, design, priors)
    effect_covariance = _inverse(posterior.effect_information)
    slopes = -effect_covariance @ posterior.cross_information
    lost = np.einsum("iqa,iqb->ab", posterior.cross_information, slopes, optimize=True)
    covariance = _inverse(posterior.coefficient_information + lost)
    through_effects = np.einsum("iqp,iq->p", slopes, posterior.effect_score)
    coefficient_step = covariance @ (posterior.coefficient_score + through_effects)

    # Steps on the log and logit scales, which precede the location, are capped: one outlier can
    # ask for any size.
    location = current.workspace.parts["location"]
    on_log_scales = coefficient_step[: location.coefficients.start]
    largest = np.abs(on_log_scales).max(initial=1)
    coefficient_step *= damping / largest
    effect_step = damping * np.einsum("iab,ib->ia", effect_covariance, posterior.effect_score)
    effect_step += slopes @ coefficient_step
    largest = np.abs(effect_step[:, : location.effects.start]).max(axis=1, initial=0.5)
    return replace(
        current,
        coefficients=current.coefficients + coefficient_step,
        coefficient_covariance=covariance,
        effects=current.effects + effect_step * (0.5 / largest)[:, None],
        effect_slopes=slopes,
        effect_covariance=effect_covariance,
    )


def _inverse(information: Array) -> Array:
    """Invert with a unit diagonal, since the location's entries carry the response's units."""
    size = np.sqrt(np.einsum("...kk->...k", information))
    outer = size[..., :, None] * size[..., None, :]
    inverse = np.linalg.inv(information / outer + 1e-12 * np.eye(size.shape[-1])) / outer
    return np.asarray((inverse + np.swapaxes(inverse, -1, -2)) / 2)


def _coefficient_prior(
    current: Approximation, stated: Part, priors: ResolvedPriors
) -> tuple[Array, Array]:
    part = current.workspace.parts[stated.name]
    value = part.fixed_basis @ current.coefficients[part.coefficients]
    if stated.name in priors.coefficients:
        prior = prior_given_sds(stated, priors, current.workspace.auxiliary)
        standardise = np.linalg.solve(prior.root, part.fixed_basis)
        distance = np.linalg.solve(prior.root, prior.mean - value)
        return standardise.T @ distance, standardise.T @ standardise
    if not len(value):
        return value, np.zeros((0, 0))
    rate_term = priors.gammas["sigma"].rate * np.exp(value)
    return priors.gammas["sigma"].shape - rate_term, rate_term[None]
