"""Checks of the fitted distribution against the measurements, fitted or held out."""

import numpy as np
import pandas as pd
from scipy import special

from pybequt.assessment.point_criteria import Scored
from pybequt.design import Design, Response
from pybequt.design.values import positions
from pybequt.errors import order_text
from pybequt.model.predictors import draw_count
from pybequt.posterior.orthonormal import well_conditioned
from pybequt.posterior.posterior import Posterior
from pybequt.prediction.mixtures import MOST_NODES, Mixture
from pybequt.prediction.rows import EncodedRows, labels_of
from pybequt.prediction.subjects import Target, find_target
from pybequt.support.arrays import Array, Values, chunks

_PREDICTIVE_DRAWS = 1000


def _held_out(posterior: Posterior, newdata: object, draws: int) -> tuple[Target, Response]:
    design = posterior.design
    remedy = "Held-out rows must be of fitted subjects; predict(history=…) serves new ones."
    rng = np.random.default_rng(0)
    target = find_target(
        posterior, newdata, None, None, draws, rng, design.response_columns, remedy
    )
    return target, design.response_encoder.encode(target.rows.table)


def scored_at_means(posterior: Posterior, newdata: object) -> Scored:
    """Rows of fitted subjects beside their distribution at the posterior means."""
    design = posterior.design
    target, response = _held_out(posterior, newdata, 1)
    subject = positions(design.subjects, labels_of(design, target.rows.table))
    return Scored(
        response, target.distribution(target.means, slice(None)), subject, design.subjects
    )


def _are_fitted(design: Design, rows: EncodedRows) -> Array:
    """Which rows the fit has seen: those with a fitted row's values, and its index label.

    Rounded values can coincide by chance, hence the label; it is waived if all rows coincide.
    """
    shared = [name for name in design.table if name in rows.table]
    tables = (design.table[shared], rows.table[shared])
    known, asked = ([*table.itertuples(index=False, name=None)] for table in tables)
    if set(asked) <= set(known):
        return np.ones(len(asked), dtype=bool)
    labelled = set(zip(design.table.index, known, strict=True))
    return np.array([row in labelled for row in zip(rows.table.index, asked, strict=True)])


def _log_tails(target: Target, values: Values, y: Array, rows: Array) -> Array:
    """The log chances of lying below and above each of `rows`, averaged over the draws."""
    tails = np.empty((2, len(rows)))
    count = draw_count(values)
    nodes = MOST_NODES if target.is_integrated.any() else 0
    for piece in chunks(len(rows), count + nodes):
        chosen = rows[piece]
        centres = target.centres(values, chosen)
        covariances = target.covariances(values, chosen)
        if covariances:
            mixture = Mixture(target.model.family, centres, covariances)
            tails[:, piece] = np.log(
                np.maximum([mixture.cdf(y[chosen]), mixture.sf(y[chosen])], 1e-300)
            )
            continue
        distribution = target.model.family.at(centres)
        for side, log_tail in enumerate((distribution.logcdf, distribution.logsf)):
            tails[side, piece] = special.logsumexp(log_tail(y[chosen]), axis=0) - np.log(count)
    return tails


def quantile_residuals(
    posterior: Posterior, newdata: object, seed: int | None, at_means: bool
) -> tuple[EncodedRows, Array]:
    """Φ⁻¹(F(y)), with an F under which a right model's residuals are standard normal.

    A fitted row has shaped the posterior, so one joint draw stands to it as the true values do.
    A held-out row has not, and its F is the predictive distribution, the average over draws.
    A censored row's residual is drawn from those that its unseen value could have.
    """
    posterior = well_conditioned(posterior)
    target, response = _held_out(posterior, newdata, 1 if newdata is None else _PREDICTIVE_DRAWS)
    y = response.y
    tails = np.empty((2, len(y)))
    rows = np.arange(len(y))
    rng = np.random.default_rng(seed)
    if at_means:
        tails = _log_tails(target, target.means, y, rows)
    else:
        fitted = rows >= 0 if newdata is None else _are_fitted(posterior.design, target.rows)
        candidates = posterior.sample(200)
        chosen = rng.integers(draw_count(candidates))
        one_draw = {name: draws[[chosen]] for name, draws in candidates.items()}
        tails[:, fitted] = _log_tails(target, one_draw, y, rows[fitted])
        tails[:, ~fitted] = _log_tails(target, target.draws, y, rows[~fitted])
    for tail, is_censored in enumerate((response.side < 0, response.side > 0)):
        tails[tail, is_censored] -= rng.exponential(size=is_censored.sum())
        tails[1 - tail, is_censored] = np.log(-np.expm1(tails[tail, is_censored]))
    below, above = tails
    return target.rows, np.where(below < above, 1, -1) * special.ndtri_exp(np.minimum(below, above))


def calibration_curve(
    posterior: Posterior, newdata: object, orders: list[float], seed: int | None
) -> pd.DataFrame:
    """A row lies below its fitted quantile where its residual lies below the normal one."""
    rows, residuals = quantile_residuals(posterior, newdata, seed, at_means=False)
    below = pd.DataFrame(residuals[:, None] < special.ndtri(orders))
    if posterior.design.group:
        below = below.groupby(pd.factorize(labels_of(posterior.design, rows.table))[0]).mean()
    table = {"observed": below.mean().to_numpy(), "se": below.sem().to_numpy()}
    return pd.DataFrame(table, pd.Index([float(order_text(p)) for p in orders], name="order"))
