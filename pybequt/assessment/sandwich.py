"""Sandwich errors for the coefficients, for when the AL is only a working likelihood.

With C the posterior covariance of the population parameters and sᵢ subject i's centred marginal
score, the sandwich is C·(Σ sᵢsᵢᵀ)·C. By Fisher's identity, sᵢ is the posterior mean of the gradient
of log p(yᵢ, effects | parameters). With nested factors, the levels of the outermost take the
subjects' place. Without random effects, any clusters do, and otherwise the rows.

A smooth's prior, of precision P, keeps its share C·P·C, which stands for the bias of smoothing.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from pybequt.assessment.clusters import independent_clusters, outermost_factor
from pybequt.assessment.leverage import CLUSTERS_THAT_COUNT, Leverage
from pybequt.assessment.slope_bias import Bias, slope_bias
from pybequt.design import Design, Part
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
from pybequt.posterior.summaries import interval_labels, interval_orders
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
# The estimate of a slope's bias is approximate, and this share of it counts as a further error.
_DOUBT_OF_BIAS = 0.25


class RobustInterval(NamedTuple):
    """For each contrast. `below` and `above` are the interval's ends less the posterior mean."""

    sd: Array
    below: Array
    above: Array
    bias: Array


class RobustCoefficients(NamedTuple):
    """One part's, on orthonormal columns: the user's coefficients are `basis` times these.

    `covariance` is the posterior's, and `influence` each cluster's on the estimates, with
    further rows for any smooths' prior. `dominant` holds its largest rows if the fit has stated
    clusters or weights, and otherwise none.
    """

    basis: Array
    covariance: Array
    influence: Array
    dominant: Array
    leverage: Leverage
    bias: Bias | None

    def degrees(self, contrasts: Array) -> Array:
        """No more than the effective number of clusters that make up the variance, less one.

        In a tail, or under unequal weights, a few clusters can do so whatever their leverage.
        """
        by_leverage = self.leverage.degrees(contrasts)
        if not len(self.dominant):
            return by_leverage
        variances = np.maximum(_variances(contrasts, self.influence.T @ self.influence), 1e-300)
        concentration = np.empty(len(contrasts))
        for piece in chunks(len(contrasts), len(self.dominant)):
            shares = (self.dominant @ contrasts[piece].T) ** 2 / variances[piece]
            concentration[piece] = (shares**2).sum(axis=0)
        by_influence = np.maximum(1 / np.maximum(concentration, 1e-9) - 1, 2)
        return np.asarray(np.minimum(by_leverage, by_influence))

    def posterior_variance(self, contrasts: Array) -> Array:
        return _variances(contrasts, self.covariance)

    @property
    def corrected_covariance(self) -> Array:
        """Of the estimates less any bias."""
        if self.bias is None:
            return np.asarray(self.influence.T @ self.influence)
        corrected = self.influence - self.bias.influence
        doubt = _DOUBT_OF_BIAS * self.bias.estimate
        return np.asarray(corrected.T @ corrected + np.outer(doubt, doubt))

    def interval(self, contrasts: Array, level: float) -> RobustInterval:
        sd = np.sqrt(_variances(contrasts, self.influence.T @ self.influence))
        student = special.stdtrit(self.degrees(contrasts), interval_orders(level)[1])
        if self.bias is None:
            return RobustInterval(sd, -sd * student, sd * student, np.zeros(len(sd)))
        bias = contrasts @ self.bias.estimate
        reach = np.sqrt(_variances(contrasts, self.corrected_covariance)) * student
        # The correction assumes that the spread is linear, so the plain estimate stays inside.
        margin = sd * student / 3
        return RobustInterval(
            sd, np.minimum(-bias - reach, -margin), np.maximum(reach - bias, margin), bias
        )


# By part.
Sandwich: TypeAlias = dict[str, RobustCoefficients]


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


def _variances(contrasts: Array, covariance: Array) -> Array:
    return np.asarray(np.maximum(((contrasts @ covariance) * contrasts).sum(axis=1), 0))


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


def _dominant_rows(design: Design, influence: Array) -> Array:
    count = CLUSTERS_THAT_COUNT if design.is_weighted or design.cluster is not None else 0
    return np.asarray(influence[np.argsort(-(influence**2).sum(axis=1))[:count]])


def sandwich_of(posterior: Posterior) -> Sandwich:
    of_clusters = cluster_scores(posterior)
    posterior, values, pieces, leverages = of_clusters
    scores = of_clusters.centred_scores
    draws = np.hstack([piece.draws - piece.draws.mean(axis=0) for piece in pieces.values()])

    sandwich = {}
    for parameter in posterior.model.population:
        if parameter.kind != "coefficients":
            continue
        coefficients = pieces[parameter.name].draws
        deviations = coefficients - coefficients.mean(axis=0)
        basis = posterior.design.fixed_basis(parameter.part)
        covariance = deviations.T @ deviations / (len(draws) - 1)
        of_data = scores @ (draws.T @ deviations / (len(draws) - 1))
        of_prior = (
            penalty_root(posterior, posterior.design.parts[parameter.part], basis) @ covariance
        )
        sandwich[parameter.part] = RobustCoefficients(
            basis=basis,
            covariance=covariance,
            influence=np.vstack([of_data, of_prior]),
            dominant=_dominant_rows(posterior.design, of_data),
            leverage=leverages[parameter.part],
            bias=slope_bias(posterior, values) if parameter.part == "location" else None,
        )
    return sandwich


def robust_columns(posterior: Posterior, sandwich: Sandwich, level: float) -> pd.DataFrame:
    """`robust_sd` and the interval for each coefficient, with any bias in `attrs["bias"]`."""
    rows: dict[str, tuple[float, ...]] = {}
    biases = {}
    for parameter in posterior.model.population:
        if parameter.kind != "coefficients":
            continue
        coefficients = sandwich[parameter.part]
        sd, below, above, bias = coefficients.interval(coefficients.basis, level)
        mean = posterior.draws.population[parameter.key].mean(axis=(0, 1))
        for k, (name, _) in enumerate(parameter.entries()):
            rows[name] = sd[k], mean[k] + below[k], mean[k] + above[k]
            if abs(bias[k]) > sd[k]:
                biases[name] = float(bias[k])
    columns = [f"robust_{label}" for label in ("sd", *interval_labels(level))]
    table = pd.DataFrame.from_dict(rows, "index", float, columns)
    table.attrs["bias"] = biases
    return table


def bias_caution(table: pd.DataFrame) -> str | None:
    """What to say of the biases, in a table of robust intervals, that exceed a standard error."""
    if not (biases := table.attrs.get("bias")):
        return None
    sizes = ", ".join(f"{name} by about {size:+.2g}" for name, size in biases.items())
    return (
        "The spread changes with the covariates, and subjects have few rows, which biases "
        f"{sizes}. The robust intervals allow for that; the means do not. An lslqmm with those "
        "covariates in its scale avoids most of the bias."
    )
