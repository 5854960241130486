"""Folds for cross-validation, and the scores of rows that a fit has or has not seen."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from pybequt.assessment.clusters import independent_clusters
from pybequt.design import Design
from pybequt.design.build import assemble
from pybequt.design.checks import check_design
from pybequt.design.survival import with_survival
from pybequt.design.values import positions
from pybequt.errors import PyBeQutError, check_choice, check_count, named, option
from pybequt.model import censoring
from pybequt.model.predictors import draw_count
from pybequt.posterior.posterior import Posterior
from pybequt.prediction.quantities import Request, predict, quantile_name
from pybequt.prediction.rows import labels_of, response_of
from pybequt.prediction.subjects import find_target
from pybequt.support.arrays import Array, chunks

_DRAWS = 1000
CDF_AT_MEANS = "cdf at the means"


def deal_folds(design: Design, leave: str, folds: int, rng: np.random.Generator) -> Array:
    """Each row's fold. A subject's rows go to different folds, or with "subjects" all to one.

    Subjects that are nested in another factor stay together by its levels.
    """
    check_choice("leave", leave, ("rows", "subjects"))
    if leave == "subjects" and not design.group:
        raise PyBeQutError("This model has no subjects to leave out. Leave out rows.")
    if leave == "subjects":
        remedy = f"Use {option('leave', 'rows')}."
        name, cluster = independent_clusters(design, "Leaving out subjects", remedy)
        count, unit = cluster.max() + 1, leave if name == design.group else f"levels of {name!r}"
    else:
        cluster, count, unit = design.subject, len(design.y), leave
    if check_count("folds", folds, 2) > count:
        raise PyBeQutError(f"{named('folds')} must be at most {count}, the number of {unit}.")
    place = rng.permutation(cluster.max() + 1)[cluster]
    if leave == "rows":
        place = np.argsort(np.lexsort((rng.random(count), place)))
    return np.asarray(place % int(folds))


def without_rows(design: Design, held_out: Array) -> Design:
    """With the whole fit's encoders, so that the columns and the priors keep their meaning."""
    table = design.table[~held_out]
    rest = assemble(
        design.specification,
        table,
        design.response,
        design.group_columns,
        design.parts,
        0,
        design.factors,
        design.censoring,
    )
    check_design(rest)
    return with_survival(rest, design.survival.encoders) if design.survival else rest


def _scored(posterior: Posterior, rows: pd.DataFrame, subject: str, orders: list[float]) -> Array:
    target = find_target(posterior, rows, subject, None, _DRAWS, np.random.default_rng(0))
    y, side = response_of(posterior.design, rows)
    plain = predict(target, Request(orders, at=y, only=()), None, predictive=False)
    request = Request([], at=y, only=())
    if side is not None:
        request = replace(
            request, low=np.where(side < 0, -np.inf, y), high=np.where(side < 0, y, np.inf)
        )
    averaged = predict(target, request, None, predictive=True)
    chance = (
        averaged["density"]
        if side is None
        else averaged["density"].where(side == 0, averaged["probability"])
    )
    with np.errstate(divide="ignore"):
        log_density = np.log(chance.to_numpy())
    # Far in a tail the density underflows, where its logarithm does not.
    far = np.flatnonzero(np.isinf(log_density) & ~target.is_integrated)
    for piece in chunks(len(far), draw_count(target.draws)):
        own = far[piece]
        distribution = posterior.model.family.at(target.centres(target.draws, own))
        each = censoring.log_likelihood(distribution, y[own], None if side is None else side[own])
        log_density[own] = logsumexp(each, axis=0) - np.log(len(each))
    return np.column_stack([averaged["cdf"], log_density, plain.drop(columns="density")])


def score_rows(posterior: Posterior, rows: pd.DataFrame, orders: list[float]) -> pd.DataFrame:
    """The predictive CDF and log density, `predict`'s quantiles, and last its CDF.

    A subject that the fit has not seen gets the population's distribution. A censored row's CDF is
    that at its limit, and its log density the log chance of passing the limit.
    """
    design, values = posterior.design, np.empty((len(rows), 3 + len(orders)))
    is_known = positions(design.subjects, labels_of(design, rows)) >= 0
    for subject, own in (("fitted", is_known), ("population", ~is_known)):
        if own.any():
            values[own] = _scored(posterior, rows[own], subject, orders)
    names = ["cdf", "log_density", *map(quantile_name, orders), CDF_AT_MEANS]
    return pd.DataFrame(values, rows.index, names)


def figures_of(scores: pd.DataFrame, design: Design, orders: Sequence[float]) -> pd.Series:
    """What `score_rows` of all the design's rows comes to."""
    figures, gaps = {}, []
    y, side, cdf = design.y, design.side, scores["cdf"].to_numpy()
    for order in orders:
        quantile = scores[(name := quantile_name(order))].to_numpy()
        below = censoring.share_below(y, side, quantile, order, scores[CDF_AT_MEANS].to_numpy())
        residual = censoring.least_error(y, side, quantile)
        figures["share below", name] = below.mean()
        predictive = censoring.share_below(cdf, side, np.full(len(y), order), order, cdf)
        figures["share below, predictive", name] = predictive.mean()
        figures["check loss", name] = (residual * (order - (residual < 0))).mean()
        gaps.append(
            np.abs(np.bincount(design.subject, below) / np.bincount(design.subject) - order)
        )
    kinds = list(dict.fromkeys(kind for kind, _ in figures))
    figures = dict(sorted(figures.items(), key=lambda item: kinds.index(item[0][0])))
    figures |= {
        ("log density", "mean"): scores["log_density"].mean(),
        ("C_Gamma", "MMAE"): np.mean(gaps),
    }
    return pd.Series(figures)
