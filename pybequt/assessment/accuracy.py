"""How well a joint model foretells events between a landmark and a horizon.

Subjects who are censored before the horizon have no known outcome. The others stand in for them,
each weighted by the inverse of its chance of staying uncensored (Graf et al. 1999; Blanche et al.
2015), by Kaplan and Meier's estimate among those at risk at the landmark.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from pybequt.design import Design
from pybequt.design.event_outcomes import check_constant, check_outcomes, is_later
from pybequt.design.hazard_columns import outcomes_of, survival_of
from pybequt.design.structure import columns_of
from pybequt.errors import PyBeQutError, named, warn
from pybequt.posterior.orthonormal import well_conditioned
from pybequt.posterior.posterior import Posterior
from pybequt.prediction.history import read_history
from pybequt.prediction.inferred_effects import effects_given
from pybequt.prediction.rows import encode_rows
from pybequt.prediction.survival import check_times, risk_table
from pybequt.support.arrays import Array
from pybequt.support.kaplan_meier import kaplan_meier
from pybequt.uncertainty.choice import Bands, Uncertainty

# Only each subject's mean risk is needed, and its error averages out over the subjects.
_DRAWS = 100


def check_window(landmark: object, horizon: object) -> tuple[float, float]:
    start = check_times(named("landmark"), landmark)
    end = check_times(named("horizon"), horizon)
    if len(start) > 1 or len(end) > 1 or end[0] <= start[0]:
        raise PyBeQutError(
            f"{named('landmark')} and {named('horizon')} are two times on the scale of the data, "
            f"the horizon the later one; got {landmark!r} and {horizon!r}."
        )
    return float(start[0]), float(end[0])


def rows_at_risk(design: Design, data: object, landmark: float) -> pd.DataFrame:
    """The measurements up to the landmark, of the subjects who are then at risk."""
    encoders = survival_of(design).encoders
    group = str(design.group)
    time = str(design.specification.time)
    outcomes = filter(None, (encoders.entry, encoders.follow_up, encoders.event))
    constant = [
        name for outcome in outcomes for name in outcome.expression.columns if name in design.table
    ]
    constant += columns_of([encoders.covariates], design.table)
    table = encode_rows(design, data, (*design.response_columns, group, time, *constant)).table
    check_constant(table, constant, group, "The survival part takes one value for each subject.")
    check_outcomes(encoders, table, group, time)
    entry, end, _ = outcomes_of(encoders, table)
    at_risk = table[~is_later(entry, landmark) & is_later(end, landmark)]
    rows = at_risk[~is_later(at_risk[time].to_numpy(), landmark)]
    if unmeasured := at_risk[group].nunique() - rows[group].nunique():
        warn(f"Left out {unmeasured} subjects at risk who have no measurement by the landmark.")
    return rows


def predicted_risks(
    posterior: Posterior, data: object, landmark: float, horizon: float, seed: int
) -> pd.DataFrame:
    """By subject at risk: its exit time, its event, and then its chance of each cause."""
    posterior = well_conditioned(posterior)
    design = posterior.design
    rng = np.random.default_rng(seed)
    encoders = survival_of(design).encoders
    rows = rows_at_risk(design, data, landmark)
    if not len(rows):
        return pd.DataFrame()
    history = read_history(design, rows)
    start = np.full(len(history.subjects), landmark)
    values = effects_given(
        posterior.model, posterior.sample(_DRAWS), replace(history, alive_at=start), rng
    )
    unused = Bands(Uncertainty(posterior), 0.95)
    table = risk_table(design, values, history.one_row_each, start, np.array([horizon]), unused)
    risks = [table[f"incidence_{cause}"] for cause in encoders.causes] or [1 - table["survival"]]
    _, end, event = outcomes_of(encoders, rows.iloc[history.first_rows])
    return pd.DataFrame(np.column_stack([end, event, *risks]), history.subjects)


def censoring_weights(end: Array, event: Array, horizon: float) -> Array:
    """0 for a subject censored before the horizon. At a tie, an event comes before a censoring."""
    is_censored = event == 0
    just_before = np.nextafter(end, -np.inf)
    curve = kaplan_meier(np.zeros(len(end)), np.where(is_censored, end, just_before), is_censored)
    known_at = np.minimum(just_before, np.nextafter(horizon, -np.inf))
    uncensored = np.append(1, curve)[np.searchsorted(curve.index, known_at, side="right")]
    is_known = (event > 0) | (end >= horizon)
    return np.asarray(np.divide(1, uncensored, out=np.zeros(len(end)), where=is_known))


def auc_and_brier(risk: Array, is_case: Array, weight: Array) -> tuple[float, float]:
    """The AUC is NaN without both a case and a control. Those with another cause are controls."""
    _, rank = np.unique(risk, return_inverse=True)
    cases = np.bincount(rank, weight * is_case)
    controls = np.bincount(rank, weight * ~is_case)
    pairs = cases.sum() * controls.sum()
    auc = cases @ (np.cumsum(controls) - controls / 2) / pairs if pairs else np.nan
    return float(auc), float(np.mean(weight * (is_case - risk) ** 2))


def accuracy_table(
    design: Design, risks: pd.DataFrame, landmark: float, horizon: float
) -> pd.DataFrame:
    if not len(risks):
        raise PyBeQutError(
            f"No subject with a measurement is at risk at the landmark {landmark:g}."
        )
    end, event, *by_cause = risks.to_numpy().T
    end = np.where(is_later(end, horizon) | is_later(horizon, end), end, horizon)
    if end.max() < horizon and (event[end == end.max()] == 0).any():
        raise PyBeQutError(
            f"Nobody is followed past the horizon {horizon:g}: the last exit is at {end.max():g}."
        )
    weight = censoring_weights(end, event, horizon)
    rows = []
    for cause, risk in enumerate(by_cause, 1):
        is_case = (event == cause) & (end <= horizon)
        # The Brier score of giving everybody the same risk, to set the model's beside.
        share = np.mean(weight * is_case)
        counts = len(end), is_case.sum(), (weight == 0).sum()
        rows.append((*auc_and_brier(risk, is_case, weight), share * (1 - share), *counts))
    causes = pd.Index(survival_of(design).encoders.causes or ["event"], name="cause")
    table = pd.DataFrame(
        rows, causes, ["auc", "brier", "null_brier", "at_risk", "events", "censored"]
    )
    if table["auc"].isna().any():
        warn("The AUC is NaN where nobody, or everybody, has that event before the horizon.")
    return table
