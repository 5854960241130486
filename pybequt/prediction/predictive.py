"""Simulated measurements, under the posterior or under the priors."""

import numpy as np
import pandas as pd
from scipy import stats

from pybequt.arrays import Array, Values, block_slices, chunks, matrix_root
from pybequt.design import Design
from pybequt.design.values import positions
from pybequt.families import from_predictors
from pybequt.limits import check_memory
from pybequt.posterior import draw_count, new_effects, predictors, take
from pybequt.prediction.rows import Rows, labels_of
from pybequt.priors.resolved import CovariancePrior, ResolvedPriors

_LARGEST_VARIANCE = 1e100


def prior_draws(
    design: Design, priors: ResolvedPriors, count: int, rng: np.random.Generator
) -> Values:
    values = {}
    for name, part in design.parts.items():
        if normal := priors.coefficients.get(name):
            noise = rng.standard_normal((count, len(normal.mean)))
            values[part.symbols.coefficients] = normal.mean + noise @ normal.root.T
        elif part.kind == "constant":
            gamma = priors.gammas["sigma"]
            log_gamma = stats.loggamma(gamma.shape).rvs((count, 1), random_state=rng)
            values["xi"] = log_gamma - np.log(gamma.rate)
        if wishart := priors.covariances.get(name):
            size = len(wishart.scale)
            standard = np.zeros((count, size, size))
            for block in block_slices(part.blocks):
                width = block.stop - block.start
                with np.errstate(divide="ignore", over="ignore"):
                    draws = stats.invwishart(wishart.df[block.start], np.eye(width)).rvs(count, rng)
                standard[:, block, block] = np.reshape(draws, (count, width, width))
            root = wishart.basis * np.sqrt(wishart.scale) @ _scale_roots(wishart, count, rng)
            # Vague gamma priors reach past what a double can hold.
            standard = np.minimum(standard, _LARGEST_VARIANCE)
            values[part.symbols.covariance] = root @ standard @ np.swapaxes(root, -1, -2)
    return values


def _scale_roots(prior: CovariancePrior, count: int, rng: np.random.Generator) -> Array:
    """Roots of the factor by which an uncertain scale departs from `prior.scale`."""
    roots = np.tile(np.eye(len(prior.scale)), (count, 1, 1))
    for block in block_slices(prior.hyper_blocks):
        width = block.stop - block.start
        draws = stats.wishart(prior.hyper_df[block.start], np.eye(width) / 2).rvs(count, rng)
        roots[:, block, block] = matrix_root(np.reshape(draws, (count, width, width)))
    return roots


def resampled(values: Values, count: int) -> Values:
    """Exactly `count` draws, spread over those there are and repeated if need be."""
    chosen = np.arange(count) * draw_count(values) // count
    return {name: draws[chosen] for name, draws in values.items()}


def as_frame(rows: Rows, simulated: Array) -> pd.DataFrame:
    table = np.full((len(rows.source), len(simulated)), np.nan)
    table[rows.complete] = simulated.T
    return pd.DataFrame(
        table, rows.source.index, pd.RangeIndex(len(simulated), name="draw"), copy=False
    )


def with_new_subjects(
    design: Design, values: Values, rows: Rows, rng: np.random.Generator
) -> tuple[Values, Array]:
    """Fresh effects, shared by the rows of one label; without labels, each row is a subject."""
    subject = np.arange(len(rows.table))
    if design.group in rows.table:
        labels = labels_of(design, rows.table)
        subject = positions(pd.unique(labels), labels)
    size = sum(len(part.random_terms) for part in design.parts.values())
    needed = 16.0 * draw_count(values) * (subject.max() + 1) * size
    check_memory(needed, "Drawing new subjects", "Ask for fewer draws.")
    return values | new_effects(design, values, int(subject.max()) + 1, rng), subject


def simulate_rows(
    values: Values, rows: Rows, subject: Array | None, rng: np.random.Generator
) -> Array:
    """Draws × rows, which is here the very thing asked for."""
    count, length = draw_count(values), len(rows.table)
    check_memory(
        24.0 * count * length, f"{count:,} draws of {length:,} rows", "Ask for fewer draws."
    )
    result = np.empty((count, length))
    for piece in chunks(length, count):
        linear = predictors(
            values, take(rows.matrices, piece), None if subject is None else subject[piece]
        )
        result[:, piece] = from_predictors(linear).sample(seed=rng)
    return result
