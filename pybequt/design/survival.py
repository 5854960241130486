"""The event part of a joint model: its columns, their checks and the quadrature rows."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pybequt.design.bases import State
from pybequt.design.checks import check_columns
from pybequt.design.encoding import Variable, evaluate, learn_encoder, learn_variable
from pybequt.design.expressions import Expression, plain_function_name
from pybequt.design.formulas import R_READING, Formula, Reading
from pybequt.design.quadrature import hazard_times
from pybequt.design.structure import Design, EventEncoders, Matrices, Survival
from pybequt.design.tokens import Token, outermost, spell, split_at
from pybequt.design.values import TRUTH_LABELS, as_numbers
from pybequt.errors import PyBeQutError, listed, named, warn
from pybequt.support import limits
from pybequt.support.arrays import Array


def outcome_expressions(formula: Formula, reading: Reading = R_READING) -> list[Expression]:
    """The follow-up time and the event of `Surv(time, event)`."""
    tokens = formula.response
    whole_call = len(list(outermost(tokens))) == 1 and plain_function_name(tokens[0].text) == "Surv"
    by_name: dict[str, list[Token]] = {}
    unnamed = []
    for argument in split_at(tokens[2:-1], ",") if whole_call else []:
        if len(argument) <= 2 or argument[1].text != "=":
            unnamed.append(argument)
        elif argument[0].text in by_name:
            raise PyBeQutError(f"{spell(tokens)} gives the argument {argument[0].text} twice.")
        else:
            by_name[argument[0].text] = argument[2:]
    if "type" in by_name and (kind := spell(by_name.pop("type"))).strip("\"'") != "right":
        raise PyBeQutError(f"Surv takes right-censored times only; got type = {kind}.")
    if unknown := set(by_name) - {"time", "event"}:
        raise PyBeQutError(f"Surv takes time, event and type; got {listed(sorted(unknown))}.")
    is_pair = len(by_name) + len(unnamed) == 2 and all(unnamed)
    if not is_pair or formula.random or not formula.fixed.intercept:
        raise PyBeQutError(
            f"{named('survival')} must look like 'Surv(time, event) ~ x' (right-censored times, "
            "an intercept and no random effects); write ~ 1 for no covariates."
        )
    return [reading.expression(by_name.get(role) or unnamed.pop(0)) for role in ("time", "event")]


def learn_event(expression: Expression, table: pd.DataFrame) -> Variable:
    """Numbers as they are; a factor as its two levels, censoring first."""
    states: dict[str, State] = {}
    value = evaluate(expression, table, states, learning=True)
    if "factor" not in value.kind:
        return learn_variable(expression, table, numeric=True)
    levels = value.levels or ()
    codes = as_numbers([TRUTH_LABELS.get(level, level) for level in levels])
    if len(levels) != 2:
        raise PyBeQutError(
            f"The event {expression.label} needs two levels, but has {listed(levels)}. Name the "
            f"event, as in {expression.label} == {levels[-1]!r}."
        )
    if codes.tolist() == [1, 0]:
        levels = levels[::-1]
    elif codes.tolist() != [0, 1]:
        warn(
            f"In {expression.label}, {levels[1]!r} is taken for the event and {levels[0]!r} for "
            f"censoring. To say so yourself, write {expression.label} == {levels[1]!r}."
        )
    return Variable(expression, states, levels, 2)


def event_indicator(event: Variable, table: pd.DataFrame) -> Array:
    return event.encode(table)[:, -1]


def check_constant(table: pd.DataFrame, names: list[str], group: str, reason: str) -> None:
    for name in names:
        counts = table[name].groupby(table[group].to_numpy()).nunique()
        if (counts > 1).any():
            raise PyBeQutError(
                f"The column {name!r} varies within subject {listed(counts.index[counts > 1])}. "
                f"{reason}"
            )


def marker_rows(design: Design, one_row_each: pd.DataFrame, times: Array) -> Matrices | None:
    """The location design of each subject at its row of `times`, if the hazard depends on it."""
    if design.specification.association != "value":
        return None
    repeated = one_row_each.iloc[np.repeat(np.arange(len(times)), times.shape[1])]
    at_times = repeated.assign(**{str(design.specification.time): times.ravel()})
    return design.parts["location"].encode(at_times)


def learn_events(design: Design, formula: Formula, outcomes: list[Expression]) -> EventEncoders:
    table, time, group = design.table, str(design.specification.time), str(design.group)
    names = [n for e in (*outcomes, *formula.variables) for n in e.columns if n in table]
    check_constant(table, names, group, "The survival part takes one value for each subject.")
    ends, events = learn_variable(outcomes[0], table, numeric=True), learn_event(outcomes[1], table)
    follow_up, event = ends.encode(table)[:, 0], event_indicator(events, table)
    if table[time].dtype.kind not in "fi":
        raise PyBeQutError(f"The time column {time!r} must hold numbers: elapsed time.")

    def refuse(rows: Array, problem: str) -> None:
        if rows.any():
            raise PyBeQutError(f"{problem}: see subject {listed(table[group][rows].unique())}.")

    refuse(follow_up <= 0, f"The survival time {outcomes[0].label} must be positive")
    coded = np.isin(event, (0, 1))
    refuse(
        ~coded,
        f"The event {outcomes[1].label} must be 0/1 or boolean (write status == 2 for another "
        f"coding), but holds {listed(np.unique(event[~coded]))}",
    )
    refuse(
        table[time].to_numpy() > follow_up * (1 + 1e-9),
        f"There are measurements after the event or censoring ({time} > {outcomes[0].label})",
    )
    if not event.any():
        raise PyBeQutError(f"The event {outcomes[1].label} is never 1: there is no hazard to fit.")

    subjects = design.one_row_each
    encoder = learn_encoder(formula.fixed, subjects, limits.FIXED_COLUMNS)
    check_columns(encoder.encode(subjects), encoder.names, "survival covariates")
    if design.specification.association == "value":
        check_constant(
            table,
            [name for name in design.covariates if name != time],
            group,
            f"The current value is needed between visits, so the marker may change through "
            f"{time!r} alone: write its functions in the formula, as in I({time}^2).",
        )
    return EventEncoders(ends, events, encoder)


def with_survival(design: Design, encoders: EventEncoders) -> Design:
    subjects = design.one_row_each
    follow_up = encoders.follow_up.encode(subjects)[:, 0]
    survival = Survival(
        encoders,
        encoders.covariates.encode(subjects),
        follow_up,
        event_indicator(encoders.event, subjects),
        marker_rows(design, subjects, hazard_times(follow_up)),
    )
    return replace(design, survival=survival)


def survival_of(design: Design) -> Survival:
    if design.survival is None:
        raise PyBeQutError(
            f"Survival needs a joint model (qrjm), not {design.specification.model}."
        )
    return design.survival


def followed_to(design: Design, one_row_each: pd.DataFrame, times: Array) -> Survival:
    """The event part for any subjects, if they were censored at `times`."""
    encoders = survival_of(design).encoders
    marker = marker_rows(design, one_row_each, hazard_times(times))
    return Survival(encoders, encoders.covariates.encode(one_row_each), times, 0 * times, marker)
