"""Sandwich errors for the coefficients, for when the AL is only a working likelihood.

With C the posterior covariance of the population parameters and sᵢ subject i's centred marginal
score, the sandwich is C·(Σ sᵢsᵢᵀ)·C. By Fisher's identity, sᵢ is the posterior mean of the gradient
of log p(yᵢ, effects | parameters). Without random effects each row is its own subject. With
nested factors, the levels of the outermost take the subjects' place.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from pybequt.assessment.clusters import independent_clusters, outermost_factor
from pybequt.assessment.slope_bias import slope_bias
from pybequt.design.groups import outer_levels
from pybequt.errors import PyBeQutError, named
from pybequt.model import censoring
from pybequt.model.effects import EffectBlock
from pybequt.model.parameters import Parameter
from pybequt.model.predictors import draw_count, predictors
from pybequt.posterior.posterior import Posterior
from pybequt.posterior.summaries import interval_labels, interval_orders
from pybequt.support.arrays import (
    Array,
    Values,
    block_pairs,
    matrix_root,
    orthonormaliser,
    products_by_level,
)
from pybequt.support.nested_effects import RandomColumns, regress_on_effects

_DRAWS = 2000
_LEAST_DRAWS = 100
# A subject that alone determines a coefficient has a leverage of 1, and would get no finite error.
_LARGEST_LEVERAGE = 0.9
# The estimate of a slope's bias is approximate, and this share of it counts as a further error.
_DOUBT_OF_BIAS = 0.25


class _Scores(NamedTuple):
    """Subjects × parameters, with draws × parameters; for coefficients, also degrees of freedom."""

    scores: Array
    draws: Array
    degrees: Array


def _row_terms(posterior: Posterior, values: Values) -> tuple[Values, Values]:
    """By part, each row's posterior mean score and its expected information."""
    design = posterior.design
    family = posterior.model.family
    scores = {part: np.empty(len(design.y)) for part in design.parts}
    for piece, linear in posterior.model.measurements.predictors_by_chunk(values, copies=4):
        for part, by_draw in censoring.scores(family, design.response[piece], linear).items():
            scores[part][piece] = by_draw.mean(axis=0)
    information = family.information(predictors(posterior.means(), design.rows, design.subject))
    return scores, {part: information[part, part][0] for part in scores}


def _level(posterior: Posterior, block: EffectBlock) -> Array:
    levels = {factor.name: factor.level for factor in posterior.design.factors}
    return levels.get(block.group, posterior.design.subject)


def _holders(posterior: Posterior, block: EffectBlock, cluster: Array) -> Array:
    return np.asarray(outer_levels(_level(posterior, block), cluster))


def _coefficient_scores(
    posterior: Posterior,
    parameter: Parameter,
    values: Values,
    cluster: Array,
    score: Array,
    weight: Array,
) -> _Scores:
    """Let the effects move against the coefficients, by A. Any A gives the same mean gradient.

    Their regression on the coefficients gives the least Monte Carlo error.
    """
    part = parameter.part
    rows = posterior.design.rows[parameter.part]
    basis = orthonormaliser(rows.fixed)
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
    information = products_by_level(cluster, fixed * weight[:, None], residuals)
    corrected, degrees = _for_few_subjects(scores, information, basis)
    return _Scores(corrected, np.linalg.solve(basis, values[parameter.key].T).T, degrees)


def _for_few_subjects(scores: Array, information: Array, basis: Array) -> tuple[Array, Array]:
    """The scores as if each subject had been left out, and each coefficient's degrees of freedom.

    These are Mancl and DeRouen's correction, and Satterthwaite's count of the subjects that matter.
    """
    root = matrix_root(information.sum(axis=0))
    whiten = np.linalg.inv(root)
    shares = whiten @ information @ whiten.T
    leverage, axes = np.linalg.eigh(shares)
    along = np.einsum("iab,ia->ib", axes, (scores - scores.mean(axis=0)) @ whiten.T)
    along /= 1 - np.minimum(leverage, _LARGEST_LEVERAGE)
    to_user = basis @ whiten.T
    contributions = np.einsum("ka,iab,kb->ik", to_user, shares, to_user, optimize=True)
    contributions /= contributions.sum(axis=0)
    degrees = np.maximum(1 / (contributions**2).sum(axis=0) - 1, 1)
    return np.einsum("iab,ib->ia", axes, along) @ root.T, degrees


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
    return _Scores(np.column_stack(by_cluster), np.column_stack(draws), np.zeros(0))


def can_be_robust(posterior: Posterior) -> bool:
    draws = posterior.draws.shape[0] * len(posterior.positions(_DRAWS))
    has_clusters = outermost_factor(posterior.design) is not None
    return posterior.model.events is None and has_clusters and draws >= _LEAST_DRAWS


def robust_columns(posterior: Posterior, level: float) -> pd.DataFrame:
    """`robust_sd` and the interval for each coefficient, with any bias in `attrs["bias"]`."""
    model = posterior.model
    values = posterior.sample(_DRAWS)
    if model.events:
        raise PyBeQutError("There are no robust errors for a joint model.")
    remedy = "Only the posterior's intervals are available."
    cluster = independent_clusters(model.design, "A robust error", remedy)[1]
    cluster = cluster if model.blocks else np.arange(len(cluster))
    if not can_be_robust(posterior):
        raise PyBeQutError(
            f"Robust errors need at least {_LEAST_DRAWS} draws with their random effects, and this "
            f"fit has {draw_count(values)}. Run it longer, or raise {named('effects_mb')}."
        )
    score, weight = _row_terms(posterior, values)
    pieces = {
        p.name: _coefficient_scores(posterior, p, values, cluster, score[p.part], weight[p.part])
        for p in model.population
        if p.kind != "covariance"
    }
    for block in model.normal_blocks:
        pieces[block.key] = _covariance_scores(block, values, _holders(posterior, block, cluster))
    scores = np.hstack([piece.scores - piece.scores.mean(axis=0) for piece in pieces.values()])
    draws = np.hstack([piece.draws for piece in pieces.values()])
    rows: dict[str, tuple[float, ...]] = {}
    biases = {}
    orders = interval_orders(level)
    for parameter in model.population:
        if parameter.kind != "coefficients":
            continue
        coefficients = values[parameter.key]
        covariance = (
            (draws - draws.mean(axis=0)).T
            @ (coefficients - coefficients.mean(axis=0))
            / (len(coefficients) - 1)
        )
        influence = scores @ covariance
        sd = np.linalg.norm(influence, axis=0)
        mean = posterior.draws.population[parameter.key].mean(axis=(0, 1))
        student = stats.t(pieces[parameter.name].degrees)
        low, high = (mean + sd * student.ppf(order) for order in orders)
        names = [name for name, _ in parameter.entries()]
        if parameter.part == "location" and (bias := slope_bias(posterior, values)):
            noise = np.linalg.norm(influence - bias.influence, axis=0)
            reach = np.hypot(noise, _DOUBT_OF_BIAS * bias.estimate) * student.ppf(orders[1])
            # The correction assumes that the spread is linear, so the plain estimate stays inside.
            low = np.minimum(mean - bias.estimate - reach, (2 * mean + low) / 3)
            high = np.maximum(mean - bias.estimate + reach, (2 * mean + high) / 3)
            by_name = zip(names, bias.estimate, sd, strict=True)
            biases = {name: float(size) for name, size, error in by_name if abs(size) > error}
        rows |= dict(zip(names, zip(sd, low, high, strict=True), strict=True))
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
        f"{sizes}. The robust intervals allow for that; the means do not."
    )
