"""Survival under a joint model: fitted curves, dynamic prediction and the deviance."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from pybequt import hazard
from pybequt.arrays import Array, Values, chunks
from pybequt.design import Design, Survival
from pybequt.design.alignment import by_subject
from pybequt.design.survival import check_constant, marker_rows
from pybequt.errors import PyBeQutError, check_count, listed
from pybequt.models import EFFECT_NAMES
from pybequt.posterior import Posterior, draw_count, risk
from pybequt.prediction.history import History, effects_given, read_history
from pybequt.prediction.rows import encode_rows
from pybequt.summaries import interval_orders


def survival_of(design: Design) -> Survival:
    if design.survival is None:
        raise PyBeQutError(
            f"Survival needs a joint model (qrjm), not {design.specification.model}."
        )
    return design.survival


def cumulative_hazards(
    design: Design, values: Values, subjects: pd.DataFrame, times: Array
) -> Array:
    """Draws × subjects, each at its own entry of `times`; `subjects` has one row each."""
    covariates = survival_of(design).encoder.encode(subjects)
    result = np.zeros((draw_count(values), len(times)))
    started = np.flatnonzero(times > 0)
    for piece in chunks(len(started), 16 * draw_count(values)):
        own = started[piece]
        marker = marker_rows(design, subjects.iloc[own], hazard.hazard_times(times[own]))
        relative = risk(values | {"b": values["b"][:, own]}, covariates[own], marker)
        result[:, own] = hazard.cumulative_hazard(times[own], values["shape"], relative)
    return result


def _check_times(argument: str, times: object) -> Array:
    try:
        values = np.atleast_1d(np.asarray(times, dtype=float))
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if values.ndim != 1 or not len(values) or not (np.isfinite(values) & (values >= 0)).all():
        raise PyBeQutError(f"{argument} must be finite and not negative; got {times!r}.")
    return values


def _landmarks(history: History, landmark: object) -> Array:
    """One for each subject of the history."""
    rows, group = history.rows, history.subjects.name
    subject = np.full(len(rows.source), None)
    subject[rows.complete] = history.subjects.to_numpy(dtype=object)[history.subject]
    times = by_subject("landmark", landmark, rows.source, pd.Series(subject, name=group))
    table = pd.DataFrame({group: subject, "(landmark)": times})[rows.complete]
    check_constant(table, ["(landmark)"], group, "landmark takes one value for each subject.")
    first_rows = np.unique(history.subject, return_index=True)[1]
    return _check_times("landmark", times[rows.complete][first_rows])


def predict_survival(
    posterior: Posterior,
    times: object,
    history: object,
    landmark: object,
    interval: float,
    draws: int,
    rng: np.random.Generator,
) -> pd.DataFrame:
    design, values = posterior.design, posterior.sample(draws)
    survival_of(design)
    horizons, orders = _check_times("times", times), interval_orders(interval)
    if history is None:
        if landmark is not None:
            raise PyBeQutError("landmark goes with history=, the measurements up to that time.")
        labels, subjects = design.subjects, design.one_row_each
        start = np.zeros(len(labels))
    else:
        known = read_history(design, history)
        start = np.maximum(np.asarray(known.alive_at), 0)
        if landmark is not None:
            last_seen, start = start, _landmarks(known, landmark)
            if (late := last_seen > start).any():
                raise PyBeQutError(
                    f"Subject {listed(known.subjects[late])} has measurements after the landmark "
                    f"{listed(start[late])}. Remove them, or move the landmark."
                )
        values = effects_given(design, values, replace(known, alive_at=start), rng)
        labels, subjects = known.subjects, known.one_row_each
    spent = cumulative_hazards(design, values, subjects, start)
    summaries = []
    for time in horizons:
        total = cumulative_hazards(design, values, subjects, np.maximum(start, time))
        chance = np.exp(np.minimum(spent - total, 0))
        summaries.append([chance.mean(axis=0), *np.quantile(chance, orders, axis=0)])
    index = pd.MultiIndex.from_product([labels, horizons], names=["subject", "time"])
    rows = np.transpose(summaries, (2, 0, 1)).reshape(-1, 3)
    return pd.DataFrame(rows, index, ["survival", "lower", "upper"])


def survival_deviance(posterior: Posterior, draws: int, rng: np.random.Generator) -> float:
    design, count = posterior.design, check_count("draws", draws)
    survival = survival_of(design)
    means = {
        name: np.repeat(value, count, axis=0)
        for name, value in posterior.means().items()
        if name not in EFFECT_NAMES
    }
    marker_alone = History(
        encode_rows(design, None), design.y, design.subjects, design.subject, None
    )
    values, total = effects_given(design, means, marker_alone, rng), 0.0
    subjects = design.one_row_each
    for piece in chunks(len(subjects), 16 * count):
        end = survival.follow_up[piece]
        marker = marker_rows(design, subjects.iloc[piece], hazard.hazard_times(end))
        relative = risk(values | {"b": values["b"][:, piece]}, survival.covariates[piece], marker)
        each = hazard.log_likelihood(end, survival.event[piece], values["shape"], relative)
        total += float((logsumexp(each, axis=0) - np.log(count)).sum())
    return -2 * total
