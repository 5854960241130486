"""Whether the residuals' level or spread still changes with a covariate."""

from collections.abc import Iterator

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy import special

from pybequt.assessment.assumptions.evidence import (
    LARGEST_SCORE,
    Departure,
    Finding,
    ResidualDraws,
    judge,
    p_value,
)
from pybequt.design import Design, Part
from pybequt.errors import named
from pybequt.support.arrays import Array, orthonormaliser

_WAVES = 5
# The root mean square of a trend that matters, in residual sds or in log σ.
_LIMIT = 0.15
# The same for a trend in the random intercepts, and for the mean of an effect, in their sds.
_EFFECT_LIMIT = 0.3
_MEAN_DISTANCE = np.sqrt(2 / np.pi)


def _waves(covariate: Array) -> Array:
    """Orthonormal cosines of the covariate's ranks, which its units and outliers cannot change."""
    _, place, counts = np.unique(covariate, return_inverse=True, return_counts=True)
    rank = (np.cumsum(counts) - counts / 2) / len(covariate)
    cosines = chebvander(np.cos(np.pi * rank), min(_WAVES, len(counts) - 1))
    weighted = cosines * np.sqrt(counts * len(counts) / len(covariate))[:, None]
    return np.take(orthonormaliser(weighted)[:, 1:].T @ cosines.T, place, axis=1).T


def _trend(values: Array, waves: Array, clusters: Array, variances: Array) -> tuple[float, float]:
    """The root mean square of the values' regression on the waves, and its p-value."""
    if not waves.size:
        return np.nan, 1.0
    coefficients = values @ waves / len(values)
    noise = values - values.mean() - waves @ coefficients
    by_wave = [
        p_value(coefficient, noise * wave, clusters, variance)
        for coefficient, wave, variance in zip(coefficients, waves.T, variances, strict=True)
    ]
    return float(np.linalg.norm(coefficients)), min(by_wave) * len(by_wave)


def _curve_in(name: str, covariate: Array, part: Part) -> str:
    """A term that would take the trend up."""
    distinct = len(np.unique(covariate))
    column = name if name.isidentifier() else f"`{name}`"
    for smooth in part.fixed.smooths:
        if name in part.fixed.variables[smooth.x].expression.columns:
            return f"a larger k in s({smooth.x}), or a curve for each group with by"
    if distinct > _WAVES + 1:
        return f"the smooth s({column}), in place of any plain term in {column}"
    return f"the term factor({column})" if distinct > 2 else f"the term {column}"


def _of_rows(residuals: ResidualDraws) -> Iterator[Departure]:
    scores = np.clip(residuals.scores, -LARGEST_SCORE, LARGEST_SCORE)
    level = (residuals.signs if residuals.has_given_tau else scores).mean(axis=0)
    spread = np.abs(scores).mean(axis=0) / _MEAN_DISTANCE
    for name, covariate in residuals.covariates.items():
        waves = _waves(covariate)
        if not waves.size:
            continue
        remedy = _curve_in(name, covariate, residuals.design.parts["location"])
        size, p = _trend(level, waves, residuals.clusters, residuals.variance_inflation(waves, 1))
        advice = f"The residuals' level changes with {name!r}. Give the formula {remedy}."
        yield Departure(f"trend of the level in {name}", size, _LIMIT, p, advice)
        # A given τ assumes nothing about the spread.
        if not residuals.has_given_tau:
            variances = (np.pi / 2 - 1) * residuals.variance_inflation(waves, 2)
            size, p = _trend(spread, waves, residuals.clusters, variances)
            remedy = _curve_in(name, covariate, residuals.design.parts["scale"])
            advice = f"The residuals' spread changes with {name!r}. Give {named('scale')} {remedy}."
            yield Departure(f"trend of the spread in {name}", size, _LIMIT, p, advice)


def _of_intercepts(residuals: ResidualDraws) -> Iterator[Departure]:
    """Random intercepts hide from the rows any trend in a covariate of the subjects."""
    design = residuals.design
    random = design.rows["location"].random
    if not random.size:
        return
    effects = residuals.values["b"] @ random.mean(axis=0)
    standard = (effects / effects.std(axis=1, keepdims=True)).mean(axis=0)
    for name, covariate in residuals.covariates.items():
        of_subjects = covariate[design.first_rows]
        if np.array_equal(of_subjects[design.subject], covariate):
            waves = _waves(of_subjects)
            size, p = _trend(standard, waves, np.arange(len(standard)), np.ones(waves.shape[1]))
            remedy = _curve_in(name, covariate, design.parts["location"])
            advice = f"The subjects' levels change with {name!r}. Give the formula {remedy}."
            yield Departure(f"trend of the subjects in {name}", size, _EFFECT_LIMIT, p, advice)


def _lacks_fixed_term(design: Design, part: str) -> Array:
    """For each random column."""
    rows = design.rows[part]
    columns = design.unpenalised_columns(part)
    fixed = columns @ orthonormaliser(columns)
    left = rows.random - fixed @ (fixed.T @ rows.random) / len(fixed)
    return np.asarray(np.linalg.norm(left, axis=0) > 1e-9 * np.linalg.norm(rows.random, axis=0))


def _of_effect_means(residuals: ResidualDraws) -> Iterator[Departure]:
    design = residuals.design
    for factor in (None, *design.factors):
        alone = design.seen_from(factor)
        for name, part in alone.parts.items():
            if not part.has_covariance:
                continue
            effects = residuals.values[part.symbols.effects + (factor.suffix if factor else "")]
            degrees = len(alone.subjects) - 1
            means = effects.mean(axis=(0, 1)) / effects.std(axis=1).mean(axis=0)
            for k in np.flatnonzero(_lacks_fixed_term(alone, name)):
                term = part.random_terms[k]
                p = 2 * special.stdtr(degrees, -abs(means[k]) * np.sqrt(degrees))
                advice = (
                    f"The {name}'s random effects for {term!r} by {alone.group!r} do not average "
                    "to 0, which inflates their variance. Add that term to its fixed part."
                )
                measure = f"mean of the {name}'s effects for {term}"
                yield Departure(measure, means[k], _EFFECT_LIMIT, p, advice)


def check_trend(residuals: ResidualDraws) -> Finding:
    departures = list(_of_rows(residuals))
    # The survivors of a marginal truncation are no fair sample of the effects.
    if not residuals.design.has_marginal_truncation:
        departures += [*_of_intercepts(residuals), *_of_effect_means(residuals)]
    return judge(departures)
