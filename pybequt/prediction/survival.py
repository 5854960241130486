"""Survival under a joint model: fitted curves, dynamic prediction and the deviance."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import logsumexp

from pybequt.design import Design
from pybequt.design.alignment import by_subject
from pybequt.design.survival import check_constant, followed_to, survival_of
from pybequt.errors import PyBeQutError, check_count, listed
from pybequt.model.likelihood import Events
from pybequt.model.predictors import draw_count
from pybequt.posterior.posterior import Posterior
from pybequt.posterior.summaries import interval_orders
from pybequt.prediction.history import History, effects_given, read_history
from pybequt.prediction.rows import encode_rows
from pybequt.support.arrays import Array, Values, chunks


def cumulative_hazards(
    design: Design, values: Values, subjects: pd.DataFrame, times: Array
) -> Array:
    """Draws × subjects, each at its own entry of `times`; `subjects` has one row each."""
    result = np.zeros((draw_count(values), len(times)))
    started = np.flatnonzero(times > 0)
    for piece in chunks(len(started), 16 * draw_count(values)):
        own = started[piece]
        censored = Events(followed_to(design, subjects.iloc[own], times[own]))
        result[:, own] = -censored.log_likelihood(values | {"b": values["b"][:, own]})
    return result


def survival_curves(posterior: Posterior) -> tuple[pd.Series, pd.DataFrame]:
    """Kaplan and Meier's curve, and the subjects' mean fitted curve with its 95% band."""
    design, values = posterior.design, posterior.sample(200)
    survival, subjects = survival_of(design), design.one_row_each
    times = np.linspace(0, survival.follow_up.max(), 40)
    hazards = (
        cumulative_hazards(design, values, subjects, np.full(len(subjects), t)) for t in times
    )
    curves = np.array([np.exp(-hazard).mean(axis=1) for hazard in hazards])
    lower, upper = np.quantile(curves, (0.025, 0.975), axis=1)
    fitted = pd.DataFrame({"survival": curves.mean(axis=1), "lower": lower, "upper": upper}, times)
    steps = stats.ecdf(
        stats.CensoredData.right_censored(survival.follow_up, survival.event == 0)
    ).sf
    return pd.Series(np.append(1, steps.probabilities), np.append(0, steps.quantiles)), fitted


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
        values = effects_given(posterior.model, values, replace(known, alive_at=start), rng)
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
    population = posterior.model.population_of(posterior.means())
    means = {name: np.repeat(value, count, axis=0) for name, value in population.items()}
    marker_alone = History(
        encode_rows(design, None), design.y, design.subjects, design.subject, None
    )
    values, total = effects_given(posterior.model, means, marker_alone, rng), 0.0
    subjects = design.one_row_each
    for piece in chunks(len(subjects), 16 * count):
        own = followed_to(design, subjects.iloc[piece], survival.follow_up[piece])
        events = Events(replace(own, event=survival.event[piece]))
        each = events.log_likelihood(values | {"b": values["b"][:, piece]})
        total += float((logsumexp(each, axis=0) - np.log(count)).sum())
    return -2 * total
