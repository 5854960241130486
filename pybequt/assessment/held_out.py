"""Folds for cross-validation, and the scores of rows that a fit has or has not seen."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from pybequt.design import Design
from pybequt.design.build import assemble
from pybequt.design.checks import check_design
from pybequt.design.survival import with_survival
from pybequt.design.values import positions
from pybequt.errors import PyBeQutError, check_choice, check_count, named
from pybequt.model.predictors import draw_count
from pybequt.posterior.posterior import Posterior
from pybequt.prediction.quantities import Request, predict, quantile_name
from pybequt.prediction.rows import labels_of
from pybequt.prediction.subjects import find_target
from pybequt.support.arrays import Array, chunks

_DRAWS = 1000


def deal_folds(design: Design, leave: str, folds: int, rng: np.random.Generator) -> Array:
    """Each row's fold. A subject's rows go to different folds, or with "subjects" all to one."""
    check_choice("leave", leave, ("rows", "subjects"))
    if leave == "subjects" and not design.group:
        raise PyBeQutError("This model has no subjects to leave out. Leave out rows.")
    count = len(design.subjects) if leave == "subjects" else len(design.y)
    if check_count("folds", folds, 2) > count:
        raise PyBeQutError(f"{named('folds')} must be at most {count}, the number of {leave}.")
    place = rng.permutation(len(design.subjects))[design.subject]
    if leave == "rows":
        place = np.argsort(np.lexsort((rng.random(count), place)))
    return np.asarray(place % int(folds))


def without_rows(design: Design, held_out: Array) -> Design:
    """With the whole fit's encoders, so that the columns and the priors keep their meaning."""
    table = design.table[~held_out]
    rest = assemble(design.specification, table, design.response, design.group, design.parts, 0)
    check_design(rest)
    return with_survival(rest, design.survival.encoders) if design.survival else rest


def _scored(posterior: Posterior, rows: pd.DataFrame, subject: str, orders: list[float]) -> Array:
    target = find_target(posterior, rows, subject, None, _DRAWS, np.random.default_rng(0))
    y = posterior.design.response.encode(rows)[:, 0]
    quantiles = predict(target, Request(orders, only=()), None, predictive=False).to_numpy()
    averaged = predict(target, Request([], at=y, only=()), None, predictive=True)
    with np.errstate(divide="ignore"):
        log_density = np.log(averaged["density"].to_numpy())
    # Far in a tail the density underflows, where its logarithm does not.
    far = np.flatnonzero(np.isinf(log_density)) if subject == "fitted" else np.zeros(0, dtype=int)
    for piece in chunks(len(far), draw_count(target.draws)):
        each = posterior.model.family.at(target.centres(target.draws, far[piece])).logpdf(
            y[far[piece]]
        )
        log_density[far[piece]] = logsumexp(each, axis=0) - np.log(len(each))
    return np.column_stack([averaged["cdf"], log_density, quantiles])


def score_rows(posterior: Posterior, rows: pd.DataFrame, orders: list[float]) -> pd.DataFrame:
    """The predictive CDF and log density, and `predict`'s quantiles.

    A subject that the fit has not seen gets the population's distribution.
    """
    design, values = posterior.design, np.empty((len(rows), 2 + len(orders)))
    is_known = positions(design.subjects, labels_of(design, rows)) >= 0
    for subject, own in (("fitted", is_known), ("population", ~is_known)):
        if own.any():
            values[own] = _scored(posterior, rows[own], subject, orders)
    return pd.DataFrame(values, rows.index, ["cdf", "log_density", *map(quantile_name, orders)])


def figures_of(scores: pd.DataFrame, design: Design, orders: Sequence[float]) -> pd.Series:
    """What `score_rows` of all the design's rows comes to."""
    figures, gaps = {}, []
    for order in orders:
        name = quantile_name(order)
        residual = design.y - scores[name].to_numpy()
        figures["share below", name] = (residual < 0).mean()
        figures["share below, predictive", name] = (scores["cdf"] < order).mean()
        figures["check loss", name] = (residual * (order - (residual < 0))).mean()
        shares = np.bincount(design.subject, residual < 0) / np.bincount(design.subject)
        gaps.append(np.abs(shares - order))
    kinds = list(dict.fromkeys(kind for kind, _ in figures))
    figures = dict(sorted(figures.items(), key=lambda item: kinds.index(item[0][0])))
    figures |= {
        ("log density", "mean"): scores["log_density"].mean(),
        ("C_Gamma", "MMAE"): np.mean(gaps),
    }
    return pd.Series(figures)
