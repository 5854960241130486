"""Survival under a joint model: fitted curves, dynamic prediction and the deviance."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from pybequt.design import Design
from pybequt.design.alignment import by_subject
from pybequt.design.event_outcomes import check_constant
from pybequt.design.hazard_columns import followed, survival_of
from pybequt.errors import PyBeQutError, check_count, listed
from pybequt.model.likelihood import EventTimes
from pybequt.model.predictors import draw_count
from pybequt.posterior.posterior import Posterior
from pybequt.posterior.summaries import interval_orders
from pybequt.prediction.history import History, effects_given, history_of, read_history
from pybequt.prediction.rows import encode_rows
from pybequt.specification import SYMBOLS
from pybequt.support.arrays import Array, Values, chunks
from pybequt.support.kaplan_meier import kaplan_meier

# Competing causes share out the events of each of this many steps up to the last time.
_INCIDENCE_STEPS = 24


def _of_subjects(values: Values, chosen: Array | slice) -> Values:
    names = [symbols.effects for symbols in SYMBOLS.values() if symbols.effects in values]
    return values | {name: values[name][:, chosen] for name in names}


def cumulative_hazards(
    design: Design, values: Values, subjects: pd.DataFrame, start: Array, end: Array
) -> Array:
    """Causes × draws × subjects, from `start` to `end`; `subjects` has one row each."""
    result = np.zeros((survival_of(design).causes, draw_count(values), len(end)))
    at_risk = np.flatnonzero(end > start)
    for piece in chunks(len(at_risk), 16 * draw_count(values)):
        chosen = at_risk[piece]
        events = EventTimes(followed(design, subjects.iloc[chosen], start[chosen], end[chosen]))
        result[..., chosen] = events.cumulative_hazards(_of_subjects(values, chosen))
    return result


def survival_curves(posterior: Posterior) -> tuple[pd.Series, pd.DataFrame]:
    """Kaplan and Meier's curve for any event, and the fitted curve with its 95% band."""
    design = posterior.design
    values = posterior.sample(200)
    survival = survival_of(design)
    subjects = design.one_row_each
    entry = survival.entry
    end = survival.follow_up
    times = np.linspace(entry.min(), end.max(), 40)
    curves = [np.ones(draw_count(values))]
    for start, stop in itertools.pairwise(times):
        if entry.any():
            # Subjects come and go, so the curve follows the mean hazard of those at risk.
            low = np.maximum(entry, start)
            high = np.minimum(end, stop)
            total = cumulative_hazards(design, values, subjects, low, high).sum(axis=(0, 2))
            exposure = max(np.maximum(high - low, 0).sum(), 1e-300)
            curves.append(curves[-1] * np.exp(-total / exposure * (stop - start)))
        else:
            total = cumulative_hazards(design, values, subjects, entry, entry + stop).sum(axis=0)
            curves.append(np.exp(-total).mean(axis=1))
    lower, upper = np.quantile(curves, (0.025, 0.975), axis=1)
    fitted = pd.DataFrame(
        {"survival": np.mean(curves, axis=1), "lower": lower, "upper": upper}, times
    )
    steps = kaplan_meier(entry, end, survival.event > 0)
    return pd.Series(np.append(1, steps), np.append(times[0], steps.index)), fitted


def check_times(argument: str, times: object) -> Array:
    try:
        values = np.atleast_1d(np.asarray(times, dtype=float))
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if values.ndim != 1 or not len(values) or not (np.isfinite(values) & (values >= 0)).all():
        raise PyBeQutError(f"{argument} must be finite and not negative; got {times!r}.")
    return values


def at_landmark(history: History, landmark: object) -> History:
    """With each subject known to be event-free at its landmark; by default its last measurement."""
    if landmark is None:
        return history
    rows = history.rows
    group = history.subjects.name
    subject = np.full(len(rows.source), None)
    subject[rows.complete] = history.subjects.to_numpy(dtype=object)[history.subject]
    times = by_subject("landmark", landmark, rows.source, pd.Series(subject, name=group))
    table = pd.DataFrame({group: subject, "(landmark)": times})[rows.complete]
    check_constant(table, ["(landmark)"], group, "landmark takes one value for each subject.")
    start = check_times("landmark", times[rows.complete][history.first_rows])
    if (late := np.asarray(history.alive_at) > start).any():
        raise PyBeQutError(
            f"Subject {listed(history.subjects[late])} has measurements after the landmark "
            f"{listed(start[late])}, or enters after it. Remove them, or move the landmark."
        )
    return replace(history, alive_at=start)


def risk_table(
    design: Design,
    values: Values,
    subjects: pd.DataFrame,
    start: Array,
    times: Array,
    interval: float,
) -> dict[str, Array]:
    """The columns of `predict_survival`, each as subjects × times."""
    causes = survival_of(design).encoders.causes
    orders = interval_orders(interval)
    names = ["survival", "lower", "upper"]
    names += [f"incidence_{cause}{end}" for cause in causes for end in ("", "_lower", "_upper")]
    # Survival, and then each cause's incidence.
    chances = np.zeros((1 + len(causes), draw_count(values), len(start)))
    chances[0] = 1
    reached = start
    summary_at = {}
    longest_step = max(times.max() - start.min(), 1e-300) / _INCIDENCE_STEPS if causes else np.inf
    for time in np.unique(times):
        count = max(1, int(np.ceil(max(time - reached.min(), 0) / longest_step)))
        for end in np.linspace(reached, np.maximum(reached, time), count + 1)[1:]:
            hazards = cumulative_hazards(design, values, subjects, reached, end)
            reached = end
            total = np.maximum(hazards.sum(axis=0), 1e-300)
            if causes:
                chances[1:] -= chances[0] * np.expm1(-total) * hazards / total
            chances[0] *= np.exp(-total)
        summary_at[time] = np.stack(
            [chances.mean(axis=1), *np.quantile(chances, orders, axis=1)], axis=1
        )
    by_time = np.stack([summary_at[time].reshape(len(names), -1) for time in times], axis=-1)
    return dict(zip(names, by_time, strict=True))


def predict_survival(
    posterior: Posterior,
    times: object,
    history: object,
    landmark: object,
    interval: float,
    draws: int,
    rng: np.random.Generator,
) -> pd.DataFrame:
    design = posterior.design
    values = posterior.sample(draws)
    start = survival_of(design).entry
    horizons = check_times("times", times)
    interval_orders(interval)
    if history is None:
        if landmark is not None:
            raise PyBeQutError("landmark goes with history=, the measurements up to that time.")
        labels = design.subjects
        subjects = design.one_row_each
    else:
        known = at_landmark(read_history(design, history), landmark)
        values = effects_given(posterior.model, values, known, rng)
        labels = known.subjects
        subjects = known.one_row_each
        start = np.asarray(known.alive_at)
    table = risk_table(design, values, subjects, start, horizons, interval)
    index = pd.MultiIndex.from_product([labels, horizons], names=["subject", "time"])
    return pd.DataFrame({name: column.ravel() for name, column in table.items()}, index)


def survival_deviance(posterior: Posterior, draws: int, rng: np.random.Generator) -> float:
    design = posterior.design
    count = check_count("draws", draws)
    survival = survival_of(design)
    means = posterior.means()
    means = {name: np.broadcast_to(mean, (count, *mean.shape[1:])) for name, mean in means.items()}
    marker_alone = history_of(design, encode_rows(design, None), design.subjects)
    values = effects_given(posterior.model, means, marker_alone, rng)
    total = 0.0
    subjects = design.one_row_each
    for piece in chunks(len(subjects), 16 * count):
        follow_up = followed(
            design, subjects.iloc[piece], survival.entry[piece], survival.follow_up[piece]
        )
        events = EventTimes(replace(follow_up, event=survival.event[piece]))
        by_draw = events.log_likelihood(_of_subjects(values, piece))
        total += float((logsumexp(by_draw, axis=0) - np.log(count)).sum())
    return -2 * total
