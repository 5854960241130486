"""Each independent cluster's score, with its random effects integrated out, for a sandwich.

By Fisher's identity, it is the posterior mean of the gradient of log p(y, effects | parameters).
The clusters are the subjects, or the levels of a factor that they are nested in. Without random
effects they are those that the model states, or else the rows.
"""

from typing import NamedTuple

import numpy as np

from pybequt.assessment.clusters import independent_clusters, outermost_factor
from pybequt.assessment.leverage import Leverage
from pybequt.design import Part
from pybequt.design.groups import outer_levels
from pybequt.errors import PyBeQutError, named
from pybequt.model import censoring
from pybequt.model.autocorrelation import Copula
from pybequt.model.effects import EffectBlock
from pybequt.model.parameters import Parameter
from pybequt.model.predictors import draw_count, predictors
from pybequt.posterior.orthonormal import on_orthonormal_effects
from pybequt.posterior.posterior import Posterior
from pybequt.posterior.smooths import fitted_curves
from pybequt.support.arrays import (
    Array,
    Values,
    block_pairs,
    chunks,
    evenly_spaced,
    matrix_root,
    products_by_level,
)
from pybequt.support.nested_effects import RandomColumns, regress_on_effects

_DRAWS = 2000
_LEAST_DRAWS = 100
_DIFFERENCED_DRAWS = 200
# Without random effects, the scores of many rows hardly change between draws, so few draws serve.
_ROWS_TIMES_DRAWS = 2_000_000
_LEAST_SCORED_DRAWS = 12
_STEP = 1e-4


class _Scores(NamedTuple):
    """Clusters × parameters, and draws × parameters."""

    scores: Array
    draws: Array


class ClusterScores(NamedTuple):
    """`pieces` are by parameter, and `leverages` by part. `values` are draws of the `posterior`."""

    posterior: Posterior
    values: Values
    pieces: dict[str, _Scores]
    leverages: dict[str, Leverage]

    @property
    def centred_scores(self) -> Array:
        return np.hstack([p.scores - p.scores.mean(axis=0) for p in self.pieces.values()])


def _scored_draws(posterior: Posterior) -> int:
    if posterior.model.blocks:
        return _DRAWS
    return max(_ROWS_TIMES_DRAWS // len(posterior.design.y), _LEAST_SCORED_DRAWS)


def _row_terms(posterior: Posterior, values: Values) -> tuple[Values, Values]:
    """By part, each row's posterior mean score and its expected information."""
    design = posterior.design
    if draw_count(values) > (most := _scored_draws(posterior)):
        kept = evenly_spaced(draw_count(values), most)
        values = {name: draws[kept] for name, draws in values.items()}
    family = posterior.model.family
    scores = {part: np.empty(len(design.y)) for part in design.parts}
    for piece, linear in posterior.model.measurements.predictors_by_chunk(values, copies=4):
        for part, by_draw in censoring.scores(family, design.response[piece], linear).items():
            scores[part][piece] = by_draw.mean(axis=0)
    if design.is_autocorrelated:
        for part, of_copula in _copula_scores(posterior, values).items():
            scores[part] += of_copula
    information = family.information(predictors(posterior.means(), design.rows, design.subject))
    weighted = design.response.weighted
    return (
        {part: weighted(by_row) for part, by_row in scores.items()},
        {part: weighted(information[part, part][0]) for part in scores},
    )


def _copula_scores(posterior: Posterior, values: Values) -> Values:
    """What autocorrelation adds to each row's mean score: −J·(R⁻¹ − I)·z, for J = dz/dη."""
    design = posterior.design
    order, gaps = design.response.time_order
    in_time = posterior.model.measurements.of_rows(order)
    scores = {part: np.zeros(len(order)) for part in design.parts}
    for draws in chunks(draw_count(values), 4 * len(order)):
        chosen = {name: of_name[draws] for name, of_name in values.items()}
        linear = predictors(chosen, in_time.rows, in_time.subject)
        z, gradient = in_time.family.normal_score_gradient(in_time.response.y, linear)
        d_z = z - Copula.of(chosen).solve(z, gaps)
        for part in scores:
            scores[part][order] += (gradient[part] * d_z).sum(axis=0) / draw_count(values)
    return scores


def _auxiliary_scores(posterior: Posterior, values: Values, cluster: Array) -> _Scores:
    """By ν and the autocorrelation's parameters, unconstrained, from central differences."""
    model = posterior.model
    vectors = model.auxiliary.to_vectors(values)
    size = model.auxiliary.n_of_measurements
    kept = evenly_spaced(len(vectors), min(_DIFFERENCED_DRAWS, _scored_draws(posterior)))
    fewer = {name: draws[kept] for name, draws in values.items()}
    scores = np.zeros((size, len(cluster)))
    for k, step in enumerate(_STEP * np.eye(size, model.auxiliary.size)):
        for sign in (-1, 1):
            moved = fewer | model.auxiliary.to_values(vectors[kept] + sign * step)
            for rows, log_density in model.measurements.by_row(moved):
                scores[k, rows] += sign * log_density.mean(axis=0) / (2 * _STEP)
    by_cluster = np.column_stack([np.bincount(cluster, by_row) for by_row in scores])
    return _Scores(by_cluster, vectors[:, :size])


def _level(posterior: Posterior, block: EffectBlock) -> Array:
    levels = {factor.name: factor.level for factor in posterior.design.factors}
    return levels.get(block.group, posterior.design.subject)


def _holders(posterior: Posterior, block: EffectBlock, cluster: Array) -> Array:
    return np.asarray(outer_levels(_level(posterior, block), cluster))


def penalty_root(posterior: Posterior, part: Part, basis: Array) -> Array:
    """A root of P on the orthonormal columns, with a row for each penalised coefficient."""
    if not part.fixed.smooths:
        return basis[:0]
    # The sd is uncertain, so P is what gives each coefficient its average shrinkage.
    shrinkage = np.concatenate([c.shrinkage for c in fitted_curves(posterior) if c.part is part])
    variances = posterior.draws.population[part.symbols.coefficients].var(axis=(0, 1))
    penalised = slice(part.unpenalised.stop, None)
    return np.asarray(basis[penalised] * np.sqrt(shrinkage / variances[penalised])[:, None])


def _coefficient_scores(
    posterior: Posterior,
    parameter: Parameter,
    values: Values,
    cluster: Array,
    score: Array,
    weight: Array,
) -> tuple[_Scores, Leverage]:
    """Let the effects move against the coefficients, by A. Any A gives the same mean gradient.

    Their regression on the coefficients gives the least Monte Carlo error.
    """
    part = parameter.part
    rows = posterior.design.rows[parameter.part]
    basis = posterior.design.fixed_basis(part)
    blocks = [b for b in posterior.model.blocks if part in b.parts and b.is_normal]
    factors = [
        RandomColumns(
            rows.others[block.name(part)].random if block.suffix else rows.random,
            _level(posterior, block),
            np.linalg.inv(values[f"Sigma_{block.name(part)}"].mean(axis=0)),
        )
        for block in blocks
    ]
    fixed = rows.fixed @ basis
    centrings, residuals = regress_on_effects(factors, weight, fixed)
    scores = products_by_level(cluster, residuals, score[:, None])[..., 0]
    for block, centring in zip(blocks, centrings, strict=True):
        precision = np.linalg.inv(block.covariance(values))[:, block.places[part]]
        weighted = np.tensordot(block.effects(values), precision, ([0, 2], [0, 2])) / len(precision)
        of_prior = np.einsum("iab,ia->ib", centring, weighted)
        np.add.at(scores, _holders(posterior, block, cluster), of_prior)
    penalty = penalty_root(posterior, posterior.design.parts[part], basis)
    leverage = Leverage(cluster, fixed * weight[:, None], residuals, penalty)
    draws = np.linalg.solve(basis, values[parameter.key].T).T
    return _Scores(leverage.as_if_left_out(scores), draws), leverage


def _covariance_scores(block: EffectBlock, values: Values, holder: Array) -> _Scores:
    """By the log diagonal and the other entries of Σ's Cholesky factor, which are nearer normal."""
    root = matrix_root(block.covariance(values))
    inverse = np.linalg.inv(root)
    standard = block.effects(values) @ inverse.transpose(0, 2, 1)
    weighted = standard @ inverse
    scores = []
    draws = []
    for k in range(root.shape[1]):
        scores.append((weighted[..., k] * standard[..., k] * root[:, k, k, None]).mean(axis=0) - 1)
        draws.append(np.log(root[:, k, k]))
    for k, j in block_pairs(block.sizes):
        scores.append((weighted[..., k] * standard[..., j]).mean(axis=0))
        draws.append(root[:, k, j])
    by_cluster = [np.bincount(holder, by_level) for by_level in scores]
    return _Scores(np.column_stack(by_cluster), np.column_stack(draws))


def can_be_robust(posterior: Posterior) -> bool:
    draws = posterior.draws.shape[0] * len(posterior.positions(_DRAWS))
    has_clusters = outermost_factor(posterior.design) is not None
    return posterior.model.events is None and has_clusters and draws >= _LEAST_DRAWS


def cluster_scores(posterior: Posterior) -> ClusterScores:
    if posterior.model.events:
        raise PyBeQutError("There are no robust errors for a joint model.")
    remedy = "Only the posterior's intervals are available."
    if posterior.design.is_autocorrelated and not posterior.model.blocks:
        raise PyBeQutError(f"Robust errors need several series, and this fit has one. {remedy}")
    cluster = independent_clusters(posterior.design, "A robust error", remedy)[1]
    cluster = cluster if cluster.any() else np.arange(len(cluster))
    if not can_be_robust(posterior):
        count = draw_count(posterior.sample(_DRAWS))
        raise PyBeQutError(
            f"Robust errors need at least {_LEAST_DRAWS} draws with their random effects, and this "
            f"fit has {count}. Run it longer, or raise {named('effects_mb')}."
        )
    # On the user's columns, how nearly normal Σ's draws are would depend on a covariate's origin.
    posterior = on_orthonormal_effects(posterior)
    model = posterior.model
    values = posterior.sample(_DRAWS)
    score, weight = _row_terms(posterior, values)
    pieces = {}
    leverages = {}
    for parameter in model.population:
        if (part := parameter.part) in score and parameter.kind in ("coefficients", "positive"):
            pieces[parameter.name], leverages[part] = _coefficient_scores(
                posterior, parameter, values, cluster, score[part], weight[part]
            )
    for block in model.normal_blocks:
        pieces[block.key] = _covariance_scores(block, values, _holders(posterior, block, cluster))
    if model.auxiliary.of_errors:
        pieces["auxiliary"] = _auxiliary_scores(posterior, values, cluster)
    return ClusterScores(posterior, values, pieces, leverages)
