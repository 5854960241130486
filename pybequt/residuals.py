"""Checks of the fitted distribution against the measurements, fitted or held out."""

import numpy as np
import pandas as pd
from scipy import special

from pybequt.arrays import Array
from pybequt.calibration import Scored
from pybequt.design.encoding import positions
from pybequt.families import from_predictors
from pybequt.posterior import Posterior, draw_count, predictors
from pybequt.prediction.rows import Rows, labels_of, response_columns
from pybequt.prediction.subjects import Target, find_target


def _held_out(posterior: Posterior, newdata: object, draws: int) -> tuple[Target, Array]:
    design = posterior.design
    remedy = "Held-out rows must be of fitted subjects; predict(history=…) serves new ones."
    rng, response = np.random.default_rng(0), response_columns(design)
    target = find_target(posterior, newdata, None, None, draws, rng, response, remedy)
    return target, design.response.encode(target.rows.table)[:, 0]


def score(posterior: Posterior, newdata: object) -> Scored:
    """Rows of fitted subjects beside their distribution at the posterior means."""
    design = posterior.design
    target, y = _held_out(posterior, newdata, 1)
    at_means = {name: c[0] for name, c in target.centres(target.means, slice(None)).items()}
    subject = positions(design.subjects, labels_of(design, target.rows.table))
    return Scored(y, from_predictors(at_means), subject, design.subjects)


def quantile_residuals(
    posterior: Posterior, newdata: object, seed: int | None, at_means: bool
) -> tuple[Rows, Array]:
    """Φ⁻¹(F(y)), with F at the posterior means or else at one posterior draw.

    At the means, fitted effects have absorbed part of each row, which makes even a right model's
    residuals too narrow and peaked. Under one joint draw they are exactly standard normal.
    """
    target, y = _held_out(posterior, newdata, 200)
    values = target.means
    if not at_means:
        chosen = np.random.default_rng(seed).integers(draw_count(target.draws))
        values = {name: draws[[chosen]] for name, draws in target.draws.items()}
    distribution = from_predictors(predictors(values, target.rows.matrices, target.subject))
    below, above = distribution.logcdf(y)[0], distribution.logsf(y)[0]
    return target.rows, np.where(below < above, 1, -1) * special.ndtri_exp(np.minimum(below, above))


def calibration_curve(scored: Scored, orders: list[float]) -> pd.DataFrame:
    shares = pd.concat(
        [scored.mean_by_subject(scored.y < scored.distribution.quantile(p)) for p in orders], axis=1
    )
    table = {"observed": shares.mean().to_numpy(), "se": shares.sem().to_numpy()}
    return pd.DataFrame(table, pd.Index(orders, name="order"))
