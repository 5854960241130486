"""The event part of a joint model: its columns, their checks and the quadrature rows."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pybequt import limits
from pybequt.arrays import Array
from pybequt.design.checks import check_columns
from pybequt.design.encoding import learn_encoder, learn_variable
from pybequt.design.expressions import Expression, parse_expression
from pybequt.design.formulas import Formula
from pybequt.design.structure import Design, Matrices, Survival
from pybequt.design.tokens import outermost, split_at
from pybequt.errors import PyBeQutError, listed
from pybequt.hazard import hazard_times


def outcome_expressions(formula: Formula) -> list[Expression]:
    """The follow-up time and the event of `Surv(time, event)`."""
    tokens = formula.response
    whole_call = len(list(outermost(tokens))) == 1 and tokens[0].text == "Surv"
    arguments = split_at(tokens[2:-1], ",") if whole_call else []
    if len(arguments) != 2 or not all(arguments) or formula.random or not formula.fixed.intercept:
        raise PyBeQutError(
            "survival must look like 'Surv(time, event) ~ x' (right-censored times, an intercept "
            "and no random effects); write ~ 1 for no covariates."
        )
    named = {a[0].text: a[2:] for a in arguments if len(a) > 2 and a[1].text == "="}
    unnamed = iter(a for a in arguments if len(a) <= 2 or a[1].text != "=")
    if not set(named) <= {"time", "event"}:
        raise PyBeQutError(f"Surv takes time and event; got {listed(named)}.")
    return [parse_expression(named.get(role) or next(unnamed)) for role in ("time", "event")]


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


def with_survival(design: Design, formula: Formula) -> Design:
    table, time, group = design.table, str(design.specification.time), str(design.group)
    outcomes = outcome_expressions(formula)
    names = [n for e in (*outcomes, *formula.variables) for n in e.columns if n in table]
    check_constant(table, names, group, "The survival part takes one value for each subject.")
    follow_up, event = (learn_variable(e, table, True).encode(table)[:, 0] for e in outcomes)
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

    first = design.first_rows
    subjects = table.iloc[first]
    encoder = learn_encoder(formula.fixed, subjects, limits.FIXED_COLUMNS)
    covariates = encoder.encode(subjects)
    check_columns(covariates, encoder.names, "survival covariates")
    if design.specification.association == "value":
        check_constant(
            table,
            [name for name in design.covariates if name != time],
            group,
            f"The current value is needed between visits, so the marker may change through "
            f"{time!r} alone: write its functions in the formula, as in I({time}^2).",
        )
    marker = marker_rows(design, subjects, hazard_times(follow_up[first]))
    survival = Survival(encoder, covariates, follow_up[first], event[first], marker)
    return replace(design, survival=survival)
