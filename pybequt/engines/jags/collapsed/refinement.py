"""Match the approximation to the exact moments of each subject's effects.

Fisher scoring finds the curvature near a mode. With few rows an AL posterior is up to half as
wide again, which also leaves the covariances too small. Importance sampling corrects both.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from pybequt.design import Design
from pybequt.engines.jags.collapsed.missing_information import lengthened_em_step
from pybequt.engines.jags.collapsed.ridge import Ridge, ridge_through
from pybequt.preliminary.approximation import Approximation
from pybequt.preliminary.scoring import Quadratic, newton_step, quadratic, smoothed_scores
from pybequt.preliminary.workspace import Workspace
from pybequt.priors.resolved import ResolvedPriors
from pybequt.support.arrays import Array, Values, matrix_root

# Draws for each effect of a subject, in the rounds that move the population's parameters and in
# those that then settle the subjects.
_MOVING_ROUNDS = (24, 24, 32, 48)
_SETTLING_ROUNDS = (32, 48, 96)
# The moving rounds repeat until they shift no coefficient by this many posterior sds.
_SMALL_SHIFT = 0.25
_MOST_REPEATS = 12
_PROPOSAL_DF = 6
# A subject with more rows is as good as Gaussian already.
_MOST_ROWS = 1000
_CACHED_CELLS = 30_000
# The posterior variance of a typical row's logit(τ) from which the ridge's curvature matters.
_CURVED_ABOVE = 0.3
_TYPICAL_SKEWNESS_VARIANCE = 0.25


def refine(
    design: Design, priors: ResolvedPriors, start: Approximation
) -> tuple[Approximation, Ridge | None]:
    """With a ridge, the effects' moments are those that remain once its curvature is taken out.

    A refinement that breaks down leaves `start`, with which the sampler is only slower.
    """
    if not start.effects.size:
        return start, None
    try:
        with np.errstate(all="ignore"):
            refined, ridge = _refined(design, priors, start, {})
            if _skewness_has_sunk(refined):
                typical = _TYPICAL_SKEWNESS_VARIANCE * np.eye(len(start.covariances["skewness"]))
                refined, ridge = _refined(design, priors, start, {"skewness": typical})
            root = matrix_root(refined.marginal_effect_covariance())
    except np.linalg.LinAlgError:
        return start, None
    return (refined, ridge) if np.isfinite(root).all() else (start, None)


def _skewness_has_sunk(refined: Approximation) -> bool:
    """A cohort with a few rows a subject can let Σ_a sink to 0 here, though its posterior is wide.

    The coordinates of α and Σ_a would then be ten times too narrow, and the chains would stall.
    """
    counts = refined.workspace.counts
    covariance = refined.covariances.get("skewness", np.zeros((0, 0)))
    is_cohort = len(counts) >= 100 and counts.mean() < 5
    return bool(
        is_cohort and covariance.size and np.trace(covariance) < _TYPICAL_SKEWNESS_VARIANCE / 10
    )


def _refined(
    design: Design, priors: ResolvedPriors, start: Approximation, held: Values
) -> tuple[Approximation, Ridge | None]:
    """`held` has covariances that stay as they are."""
    # The seed is fixed so that one design always gets the same coordinates.
    rng = np.random.default_rng(0)
    current = replace(start, covariances=start.covariances | held)
    for repeat in range(_MOST_REPEATS):
        before = current.coefficients
        for draws in _MOVING_ROUNDS:
            current = _move_population(design, priors, current, draws, rng, held)
        sd = np.sqrt(np.diag(current.coefficient_covariance))
        if repeat and (np.abs(current.coefficients - before) < _SMALL_SHIFT * sd).all():
            break
    ridge = _ridge_if_curved(current)
    for draws in _SETTLING_ROUNDS if ridge else _SETTLING_ROUNDS[-1:]:
        current = _match_moments(current, ridge, {}, draws, rng)
    return current, ridge


def _move_population(
    design: Design,
    priors: ResolvedPriors,
    current: Approximation,
    draws_each: int,
    rng: np.random.Generator,
    held: Values,
) -> Approximation:
    scores = smoothed_scores(current)
    current = _match_moments(current, None, scores.score, draws_each, rng)
    likelihood = _implied_likelihood(current, quadratic(current.workspace, scores))
    current = replace(current, covariances=lengthened_em_step(current, design, priors) | held)
    return newton_step(current, likelihood, design, priors, damping=1.0)


def _ridge_if_curved(current: Approximation) -> Ridge | None:
    parts = current.workspace.parts
    if "skewness" not in parts or not parts["scale"].random_basis.size:
        return None
    # The random columns are orthonormal, so the trace is a typical row's variance.
    span = parts["skewness"].effects
    if np.trace(current.effect_covariance[:, span, span].mean(axis=0)) < _CURVED_ABOVE:
        return None
    logit = current.predictors()["skewness"]
    return ridge_through(current.workspace, logit, current.covariances["scale"])


def _prior_root(current: Approximation) -> Array:
    return matrix_root(block_diag(*(current.covariances[name] for name in current.workspace.parts)))


def _batches(workspace: Workspace, draws: int) -> Iterator[tuple[Array, Array]]:
    """Subjects with equally many rows, and the positions of those rows."""
    counts = workspace.counts
    for count in np.unique(counts[counts <= _MOST_ROWS]):
        subjects = np.flatnonzero(counts == count)
        step = max(1, _CACHED_CELLS // (count * draws))
        for batch in np.split(subjects, range(step, len(subjects), step)):
            yield batch, workspace.starts[batch, None] + np.arange(count)


def _match_moments(
    current: Approximation,
    ridge: Ridge | None,
    scores: Values,
    draws_each: int,
    rng: np.random.Generator,
) -> Approximation:
    """Also overwrites the rows' `scores` with their exact expectations."""
    workspace = current.workspace
    q = current.effects.shape[1]
    mean = current.effects.copy()
    covariance = current.effect_covariance.copy()
    roots = matrix_root(covariance)
    whiten = np.linalg.inv(_prior_root(current))
    centres = current.predictors()
    draws = draws_each * max(q, 2)
    for batch, rows in _batches(workspace, draws):
        noise = rng.standard_normal((len(batch), q, draws // 2))
        noise /= np.sqrt(rng.gamma(_PROPOSAL_DF / 2, 2 / _PROPOSAL_DF, noise[:, :1].shape))
        noise = np.concatenate([noise, -noise], axis=2)
        moves = roots[batch] @ noise
        predictors, curved = _moved_predictors(current, ridge, centres, rows, moves)
        log_density, exact = workspace.family.scores(workspace.y[rows][..., None], predictors)
        log_weights = (
            log_density.sum(axis=1)
            - ((whiten @ (mean[batch, :, None] + curved)) ** 2).sum(axis=1) / 2
            + (_PROPOSAL_DF + q) / 2 * np.log1p((noise**2).sum(axis=1) / _PROPOSAL_DF)
        )
        weights = np.exp(log_weights - log_weights.max(axis=1, keepdims=True))[..., None]
        weights /= weights.sum(axis=1, keepdims=True)
        for name, score in scores.items():
            score[rows] = (exact[name] @ weights)[..., 0]
        # With few effective draws the old moments keep their share, and the covariance its rank.
        trust = 1 / (1 + q * (weights**2).sum(axis=1, keepdims=True))
        shift = trust * (moves @ weights)
        second = trust * (moves @ (weights * moves.transpose(0, 2, 1)))
        mean[batch] += shift[..., 0]
        covariance[batch] = (
            (1 - trust) * covariance[batch] + second - shift * shift.transpose(0, 2, 1)
        )
    return replace(current, effects=mean, effect_covariance=covariance)


def _moved_predictors(
    current: Approximation, ridge: Ridge | None, centres: Values, rows: Array, moves: Array
) -> tuple[Values, Array]:
    """Subjects × rows × draws of each predictor, and the moves as they follow any curved ridge."""
    predictors: Values = {}
    curved = moves.copy()
    for name, part in current.workspace.parts.items():
        if name == "scale" and ridge:
            excess = ridge.excess(np.clip(predictors["skewness"] / 2, -50, 50), rows)
            curved[:, part.effects] -= ridge.weights[rows].transpose(0, 2, 1) @ excess
        predictors[name] = centres[name][rows][..., None]
        if part.random_basis.size:
            predictors[name] = predictors[name] + part.rows.random[rows] @ curved[:, part.effects]
    return predictors, curved


def _implied_likelihood(current: Approximation, fisher: Quadratic) -> Quadratic:
    """The Gaussian likelihood that, with the prior, gives each subject's present moments.

    The coefficients act through the effects that can stand in for them, and keep Fisher's
    information for the rest.
    """
    root = _prior_root(current)
    whiten = np.linalg.inv(root)
    missing, axes = np.linalg.eigh(whiten @ current.effect_covariance @ whiten.T)
    axes = whiten.T @ axes
    information = axes * (1 / np.clip(missing, 1e-14, 1) - 1)[:, None] @ axes.transpose(0, 2, 1)
    score = current.effects @ whiten.T @ whiten

    whitened = root.T @ fisher.effect_information @ root
    jitter = 1e-12 * (1 + np.einsum("ikk->i", whitened))[:, None, None] * np.eye(len(root))
    stand_ins = root @ np.linalg.solve(whitened + jitter, root.T @ fisher.cross_information)
    cross_change = (information - fisher.effect_information) @ stand_ins
    information_change = np.einsum("iqa,iqb->ab", stand_ins, cross_change, optimize=True)
    score_change = np.einsum("iqp,iq->p", stand_ins, score - fisher.effect_score)
    return Quadratic(
        coefficient_information=fisher.coefficient_information + information_change,
        cross_information=fisher.cross_information + cross_change,
        effect_information=information,
        coefficient_score=fisher.coefficient_score + score_change,
        effect_score=score,
    )
